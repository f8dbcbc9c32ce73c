import json

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest

from creativenet.analyses.sources.inverse import hemispheres, region_names
from creativenet.cli.main import main
from creativenet.recordings.simulation.papers import Improv

SMALL = [
    "analysis=sources",
    "data.simulation.sfreq_hz=128",
    "data.simulation.block_s=12",
    "data.windows={start_s:0,length_s:12}",
]
TWO_BANDS = "analysis.bands={alpha:[8.5,12],beta1:[12.5,18]}"


def analyse(folder, *words):
    assert main(["analyze", *words, f"output_dir={folder}"]) == 0
    results = json.loads((folder / "results.json").read_text())
    return results, pd.read_csv(folder / "peaks.csv"), [warning["code"] for warning in results["warnings"]]


def distance_mm(peak, place_mm):
    return np.linalg.norm(peak[["x_mm", "y_mm", "z_mm"]].to_numpy(float) - place_mm)


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planted")
    return folder, *analyse(folder, *SMALL, "data.simulation.subjects=12", "data.simulation.blocks=3")


def test_planted_sources_are_found_within_25_mm_in_their_band(planted):
    _, results, peaks, codes = planted
    for rhythm in Improv.rhythms:
        peak = peaks[peaks.higher_in == max(rhythm.power_db, key=rhythm.power_db.get)].iloc[0]
        assert (peak.band, peak.significant) == ("beta1", True)
        assert distance_mm(peak, rhythm.mni_mm) < 25
    assert set(peaks.band[peaks.significant]) <= {"beta1", "beta"}
    assert results["simulated"]
    assert codes == ["simulated", "template_head"]


def test_image_files_put_the_peak_where_the_table_does(planted):
    folder, results, peaks, _ = planted
    peak, band = peaks[peaks.higher_in == "improv"].iloc[0], list(results["bands"]).index("beta1")
    volume = nibabel.load(folder / "maps" / "difference.nii.gz")
    voxel = np.unravel_index(volume.get_fdata()[..., band].argmax(), volume.shape[:3])
    assert distance_mm(peak, nibabel.affines.apply_affine(volume.affine, voxel)) < 7
    surface = nibabel.load(folder / "maps" / "difference.L.func.gii").darrays[band]
    assert surface.meta["Name"] == "beta1"
    assert distance_mm(peak, hemispheres()[0].mni_mm[surface.data.argmax()]) < 1


def test_the_report_says_how_coarse_a_template_is(planted):
    page = (planted[0] / "report.html").read_text(encoding="utf-8")
    assert "2 to 3 cm" in page
    assert "(simulated)" in page


def test_one_person_is_tested_across_trials(tmp_path):
    words = ["data.simulation.subjects=1", "data.simulation.blocks=10", "analysis.contrast=[scale,improv]"]
    results, peaks, codes = analyse(tmp_path, *SMALL, TWO_BANDS, *words)
    frontal = peaks[peaks.higher_in == "improv"].iloc[0]
    assert results["test"]["across"] == "trials"
    assert (frontal.band, frontal.significant, frontal.t < 0) == ("beta1", True, True)
    assert "one_subject" in codes


@pytest.mark.usefixtures("no_figures")
def test_three_people_cannot_reach_significance_and_are_told_so(tmp_path):
    words = ["data.simulation.subjects=3", "data.simulation.blocks=1"]
    _, peaks, codes = analyse(tmp_path, *SMALL, TWO_BANDS, *words)
    assert peaks.p_corrected.min() >= 2 / 2**3
    assert {"too_few_for_test", "single_block"} <= set(codes)


def test_closing_the_eyes_peaks_in_posterior_alpha(real_data, tmp_path):
    words = ["data=eegmmidb", f"data.root={real_data / 'eegmmidb'}", "data.subjects=[S001]"]
    words += ["data.dataset.runs=[1,2]", "data.classes={closed:[eyes_closed],open:[eyes_open]}"]
    _, peaks, codes = analyse(tmp_path, "analysis=sources", *words, "data.windows.step_s=3")
    top = peaks.iloc[0]
    assert (top.band[:5], top.higher_in, top.y_mm < -60) == ("alpha", "closed", True)
    assert peaks.p_corrected.isna().all()
    assert "no_test" in codes


def test_landmarks_get_their_names():
    assert region_names(np.array([[-38, -20, 60], [8, -85, 4]])) == ["Precentral_L", "Calcarine_R"]


def test_a_recording_that_was_exported_again_is_not_a_second_person(tmp_path, capsys):
    signal = np.random.default_rng(0).normal(0, 1e-5, (19, 128 * 20))
    names = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
    raw = mne.io.RawArray(signal, mne.create_info(names, 128, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([0, 10], 10, ["a", "b"]))
    raw.save(tmp_path / "one_raw.fif", verbose="error")
    raw.export(tmp_path / "two.edf", verbose="error")
    words = "analysis=sources", "data=folder", f"data.root={tmp_path}", f"output_dir={tmp_path / 'out'}"
    assert main(["analyze", *words]) == 2
    assert "hold the same signal" in " ".join(capsys.readouterr().err.split())
