import os
import subprocess
import sys
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pytest

from creativenet.errors import UserError
from creativenet.preprocessing.load import clean_file, load_study
from creativenet.preprocessing.step import Step
from creativenet.preprocessing.steps import parse_steps
from creativenet.preprocessing.steps.amplitude import AmplitudeLimit
from creativenet.preprocessing.steps.bad_channels import UncorrelatedChannels
from creativenet.preprocessing.steps.filters import BandPass
from creativenet.preprocessing.steps.reference import Reference
from creativenet.recordings.events import Event
from creativenet.recordings.study import DataSettings, ReadSettings

STEPS = {"bandpass": BandPass()}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "cleaned"


@pytest.fixture
def study_of(tmp_path):
    """Writes the recordings as 0_raw.fif, 1_raw.fif and so on, labelled a, b, a."""

    def write(*raws, **settings):
        root = tmp_path / "study"
        root.mkdir(exist_ok=True)
        for index, raw in enumerate(raws):
            raw.save(root / f"{index}_raw.fif", fmt="double", overwrite=True, verbose="error")
        rows = [f"{index}_raw.fif,s{index},{'ab'[index % 2]}" for index in range(len(raws))]
        (root / "manifest.csv").write_text("\n".join(["file,subject,label", *rows]))
        return DataSettings(root=str(root), **settings)

    return write


def test_rates_orders_and_channel_sets_are_brought_together(make_raw, study_of):
    def waves(sfreq, channels, seed):
        raw = make_raw(6, sfreq, channels, seed)
        for name in channels:
            raw[name, :] = raw[name][0] / 100 + 1e-5 * np.sin(2 * np.pi * ord(name[0]) / 8 * raw.times + seed)
        return raw.set_annotations(mne.Annotations([2.0], [1.5], ["go"]))

    data = study_of(waves(500, ["Fz", "Cz", "Pz", "Oz"], 1), waves(200, ["Pz", "T7", "Fz", "Cz"], 2))
    study = load_study(data, {})
    assert (study.sfreq, study.channels) == (200, ("Fz", "Cz", "Pz"))
    for seed, recording in enumerate(study.recordings, 1):
        expected = np.sin(
            2 * np.pi * np.outer([ord(letter) / 8 for letter in "FCP"], np.arange(1200) / 200) + seed
        )
        np.testing.assert_allclose(recording.signal()[:, 20:-20], 1e-5 * expected[:, 20:-20], atol=6e-7)
        assert (recording.n_samples, recording.events) == (1200, (Event(2.0, 1.5, "go"),))
    assert study.positions[0][1] > study.positions[1][1] > study.positions[2][1]
    assert study.notes == (
        "Resampled from 500 Hz to the study's 200 Hz after cleaning: 0_raw.fif.",
        "The study uses 3 EEG channels. Left out, since not all are in 0_raw.fif, 1_raw.fif: Oz, T7.",
        "Channels were matched by name, since their order differs in 1_raw.fif.",
    )


def test_an_average_reference_ends_up_over_the_same_channels_in_every_file(make_raw, study_of):
    wide = make_raw()
    study = load_study(study_of(wide, make_raw(channels=["Fz", "Cz", "Pz"], seed=1)), {"car": Reference()})
    expected = wide.pick(["Fz", "Cz", "Pz"]).set_eeg_reference(verbose="error").get_data()
    np.testing.assert_allclose(study.recordings[0].signal(), expected, atol=1e-11)
    assert [caveat.code for caveat in study.caveats] == ["few_shared_channels"]


def test_recordings_without_a_common_channel_are_refused(make_raw, study_of):
    with pytest.raises(UserError, match=r"1_raw\.fif has none .* Pz, .* Cz"):
        load_study(study_of(make_raw(channels=["Cz"]), make_raw(channels=["Pz"], seed=1)), STEPS)


def test_only_good_eeg_reaches_the_study(make_raw, study_of):
    raw = make_raw(channels=["Fz", "C3", "Cz", "C4", "Pz", "Odd", "VEOG"], kinds=["eeg"] * 6 + ["eog"])
    raw[["Cz", "Odd"], :], raw.info["bads"] = 1.0, ["Cz", "Odd"]
    study = load_study(study_of(raw), {})
    assert study.channels == ("Fz", "C3", "Cz", "C4", "Pz")
    assert 1e-6 < np.abs(study.recordings[0].signal()[2]).max() < 1e-3
    assert "interpolated in 0_raw.fif (Cz)" in study.notes[0]


def test_a_bad_channel_without_a_position_is_dropped_and_named(make_raw, study_of):
    raw = make_raw(channels=["left", "middle", "right"], placed=False)
    raw.info["bads"] = ["middle"]
    study = load_study(study_of(raw), {})
    assert (study.channels, study.positions) == (("left", "right"), (None, None))
    assert study.notes[0].endswith("interpolate from: middle.")


def test_rejection_marks_spans_and_cuts_nothing(make_raw, study_of):
    raw = make_raw()
    raw["Cz", 800:900] = 500e-6
    recording = load_study(study_of(raw), {"large": AmplitudeLimit(200, margin_s=0.25)}).recordings[0]
    assert recording.n_samples == 2000
    assert recording.bad_spans == (Event(3.75, 1.0, "BAD_amplitude"),)
    assert recording.log["large"] == {"marked_spans": 1, "marked_s": 1.0, "worst_channels": ["Cz"]}


def test_flat_channels_and_cleaning_fitted_per_class_leave_caveats(make_raw, study_of):
    first = make_raw()
    first["Cz", :] = 0
    data = study_of(first, make_raw(seed=1))
    assert [caveat.code for caveat in load_study(data, STEPS).caveats] == ["flat_channel"]
    study = load_study(data, {"odd": UncorrelatedChannels()})
    assert [caveat.code for caveat in study.caveats] == ["broken_channel", "cleaned_per_class"]
    assert "saw each recording whole" in study.notes[0]


def test_one_file_is_cleaned_exactly_as_in_training(make_raw, study_of, tmp_path, monkeypatch):
    steps = STEPS | {"car": Reference()}
    study = load_study(study_of(make_raw(sfreq=250), make_raw(channels=["Pz", "Fz", "C3"], seed=1)), steps)
    monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path / "other"))
    path = tmp_path / "study" / "0_raw.fif"
    alone = clean_file(path, ReadSettings(), steps, study.sfreq, study.channels)
    assert alone.recordings[0].path != study.recordings[0].path
    np.testing.assert_array_equal(alone.recordings[0].signal(), study.recordings[0].signal())
    with pytest.raises(UserError, match=r"0_raw\.fif lacks 1 of the 2 .*: Oz\."):
        clean_file(path, ReadSettings(), steps, 200, ["Cz", "Oz"])


@pytest.mark.parametrize("fault", ["cut short", "missing", "NaN", "fails a step"])
def test_a_bad_file_stops_the_run_unless_it_may_be_skipped(make_raw, study_of, tmp_path, fault):
    bad = make_raw(seed=1, channels=["Fz", "Pz"] if fault == "fails a step" else ["Fz", "Cz", "Pz"])
    if fault == "NaN":
        bad[0, 5] = np.nan
    data, steps, path = (
        study_of(make_raw(), bad),
        {"reference": Reference("Cz")},
        tmp_path / "study" / "1_raw.fif",
    )
    if fault == "cut short":
        path.write_bytes(path.read_bytes()[:300])
    if fault == "missing":
        path.unlink()
    with pytest.raises(UserError, match=r"1_raw\.fif.*data\.skip_bad_files=true"):
        load_study(data, steps)
    study = load_study(DataSettings(root=data.root, skip_bad_files=True), steps)
    assert [recording.name for recording in study.recordings] == ["0_raw.fif"]
    assert [(caveat.code, caveat.message[:9]) for caveat in study.caveats] == [("skipped_file", "1_raw.fif")]


@pytest.mark.parametrize("silent_s", [0, 12])
def test_one_recording_under_two_names_is_refused(make_raw, study_of, silent_s):
    raws = [make_raw(25, seed=seed) for seed in (0, 1)]
    for raw in raws:
        raw[:, : 200 * silent_s + 1] = 0
    assert len(load_study(study_of(*raws), STEPS).recordings) == 2
    twin = (
        raws[0].copy().reorder_channels(raws[0].ch_names[::-1]).set_annotations(mne.Annotations(1, 1, "go"))
    )
    with pytest.raises(UserError, match=r"0_raw\.fif and 2_raw\.fif hold the same recording"):
        load_study(study_of(*raws, twin, skip_bad_files=True), STEPS)


def test_the_key_follows_content_and_settings_but_not_names_or_times(make_raw, study_of, tmp_path):
    def key(path, steps=STEPS, **read):
        return clean_file(path, ReadSettings(**read), steps, 200, ["Cz"]).recordings[0].key

    study_of(make_raw(40))  # large enough for its hash to be remembered
    path = tmp_path / "study" / "0_raw.fif"
    first, status = key(path), path.stat()
    assert len({first, key(path, {"bandpass": BandPass(2)}), key(path, scale=2.0)}) == 3
    copy = path.with_name("renamed_raw.fif")
    copy.write_bytes(path.read_bytes())
    assert key(copy) == first
    study_of(make_raw(40, seed=1))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size
    assert key(path) != first


@pytest.mark.parametrize(
    "damage", ["cut short", "one bit", "no signal", "no facts", "empty facts", "other rate"]
)
def test_a_damaged_entry_is_rebuilt(make_raw, study_of, damage):
    data = study_of(make_raw(80))
    before = load_study(data, STEPS)
    signal, path = before.recordings[0].signal(), before.recordings[0].path
    content, facts = bytearray(path.read_bytes()), path.with_suffix(".json")
    content[500_001] ^= 1
    {
        "cut short": lambda: path.write_bytes(content[:5000]),
        "one bit": lambda: path.write_bytes(content),
        "no signal": path.unlink,
        "no facts": facts.unlink,
        "empty facts": lambda: facts.write_text("[]"),
        "other rate": lambda: facts.write_text(facts.read_text().replace('"sfreq": 200', '"sfreq": 100')),
    }[damage]()
    after = load_study(data, STEPS)
    assert after == before
    np.testing.assert_array_equal(after.recordings[0].signal(), signal)


def test_parallel_runs_build_an_entry_once(tmp_path):
    script = (
        "import sys, time, numpy as np\n"
        "from creativenet.preprocessing.cache import cached\n"
        "def build():\n"
        "    print('built'); time.sleep(1); return np.ones((2, 9)), {}\n"
        "print('ready', flush=True); input()\n"
        "print(np.load(cached('same', build).path).sum())"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    runs = [subprocess.Popen([sys.executable, "-c", script], **pipes) for _ in range(3)]
    assert [run.stdout.readline() for run in runs] == ["ready\n"] * 3
    for run in runs:
        print(file=run.stdin, flush=True)
    assert sorted(run.communicate(timeout=120)[0] for run in runs) == ["18.0\n", "18.0\n", "built\n18.0\n"]


def test_a_cache_that_cannot_be_written_is_not_blamed_on_a_recording(make_raw, study_of, cache):
    data = study_of(make_raw(), skip_bad_files=True)
    cache.parent.write_text("a file is in the way")
    with pytest.raises(UserError, match=r"^The cache cannot be written.*CREATIVENET_CACHE"):
        load_study(data, STEPS)


def test_a_warm_cache_needs_no_heavy_library(make_raw, study_of, preset):
    data = study_of(make_raw(), make_raw(sfreq=250, seed=1))
    load_study(data, preset("minimal"))
    script = (
        "import sys, yaml\n"
        "from creativenet.config.compose import CONF\n"
        "from creativenet.preprocessing.steps import parse_steps\n"
        "from creativenet.preprocessing.load import load_study\n"
        "from creativenet.recordings.study import DataSettings\n"
        "steps = parse_steps(yaml.safe_load((CONF / 'preprocess' / 'minimal.yaml').read_text()))\n"
        "study = load_study(DataSettings(root=sys.argv[1]), steps)\n"
        "print(len(study.recordings), {'mne', 'scipy.signal', 'torch', 'sklearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, data.root], text=True) == "2 set()\n"


def test_memory_does_not_grow_with_the_number_of_recordings(make_raw, study_of):
    def peak(seeds):
        data = study_of(*(make_raw(60, seed=seed) for seed in seeds))
        tracemalloc.start()
        try:
            load_study(data, {"car": Reference()})
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak([0])  # imports
    one_recording = 19 * 60 * 200 * 8
    assert peak(range(3, 9)) < peak([1, 2]) + one_recording


def test_the_manuals_own_step_runs_and_editing_it_takes_effect(make_raw, study_of, tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "cleaning.md").read_text(encoding="utf-8")
    source, data = manual.split("```python\n")[1].split("```")[0], study_of(make_raw())
    monkeypatch.syspath_prepend(tmp_path)
    peaks = []
    for text in (source, source.replace("1e-6", "0.5e-6")):
        (tmp_path / "my_steps.py").write_text(text, encoding="utf-8")
        steps = parse_steps({"clip": {"_target_": "my_steps.Clip", "limit_uv": 4}})
        peaks.append(load_study(data, steps).recordings[0].signal().max())
        del sys.modules["my_steps"]
    assert peaks == pytest.approx([4e-6, 2e-6])


@dataclass(frozen=True)
class Relabel(Step):
    def apply(self, raw):
        raw.annotations.rename({"go": "went"})
        return raw, {}

    def describe(self):
        return "A marker was renamed."


def test_events_pass_through_cleaning_unless_a_users_step_edits_them(make_raw, study_of):
    notes = mne.Annotations([1.0, 2.0], 0, ["go", "stay"], extras=[{}, {"song": "a"}])
    [recording] = load_study(study_of(make_raw(4).set_annotations(notes)), {"own": Relabel()}).recordings
    assert recording.events == (Event(1, 0, "went"), Event(2, 0, "stay", (("song", "a"),)))
