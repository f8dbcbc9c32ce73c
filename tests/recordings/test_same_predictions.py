import mne
import numpy as np
import pandas as pd
from recordings.writers import FORMATS
from tiny_study import skip_reports

from creativenet.cli.main import main

CHANNELS = ["Fc3.", "Fc4.", "C5..", "C3..", "Cz..", "C4..", "C6..", "Cp3.", "Cp4.", "Pz.."]


def test_one_real_recording_gives_the_same_predictions_in_every_format(real_data, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    with mne.use_log_level("error"):
        raw = mne.io.read_raw_edf(real_data / "eegmmidb/S001/S001R04.edf", preload=True)
        # The average reference leaves no whole numbers of microvolts, so each format has to round.
        raw.set_eeg_reference().pick(CHANNELS)
    notes = raw.annotations  # GDF and CNT know only numbered events, and CNT no durations
    raw.set_annotations(mne.Annotations(notes.onset, 0, [f"1{name[1]}" for name in notes.description]))
    tables = {}
    for kind, (name, write, _) in FORMATS.items():
        (root := tmp_path / kind / "S001").mkdir(parents=True)
        write(root / name, raw)
        words = [
            "data=folder",
            f"data.root={root}",
            "data.classes={left:[11],right:[12]}",
            "model=tangent_logreg",
        ]
        words += ["data.windows.length_s=3", "data.windows.step_s=null", "split=within_subject"]
        assert main(["train", *words, f"output_dir={root.parent / 'run'}"]) == 0
        tables[kind] = pd.read_csv(root.parent / "run" / "predictions.csv")
    reference = tables["fif"]
    assert len(reference) == 15
    assert reference["p_left"].std() > 0.01
    for kind, table in tables.items():
        columns = ["fold", "onset_s", "label", "predicted"]
        pd.testing.assert_frame_equal(table[columns], reference[columns], obj=kind)
        np.testing.assert_allclose(table["p_left"], reference["p_left"], atol=1e-3, rtol=0, err_msg=kind)
