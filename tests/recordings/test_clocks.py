"""Events are planted as spikes in simulated recordings whose clocks misbehave, and must be found on them."""

import mne
import numpy as np
import pandas as pd
import pytest
from recordings.writers import events_of, make_raw, write_xdf
from scipy.signal import lfilter

from creativenet.preprocessing.load import load_study
from creativenet.recordings.layouts import find_study
from creativenet.recordings.notices import collected_problems
from creativenet.recordings.reading import read_contents, read_recording
from creativenet.recordings.study import DataSettings, ReadSettings, WindowSettings
from creativenet.windows.cutting import study_windows

CAP = ["Fz", "Cz", "Pz"]
SPIKE_UV = 900
N = np.arange(250 * 40)
T = N / 250
AT = np.arange(500, 9500, 500)


def save(folder, kind, rate, times, stamps, at, kept=slice(None), counter=None, smooth=0.0, marked=None):
    """`times` are the samples' true times, and `stamps` those that the recorder gave them."""
    uv = lfilter([1], [1, -smooth], np.random.default_rng(0).normal(0, 10, (3, len(times))))
    uv[0, at] = SPIKE_UV
    names, marked = np.resize(["a", "b"], len(at)), times[at] if marked is None else marked
    if kind == "xdf":
        raw = mne.io.RawArray(uv[:, kept] * 1e-6, mne.create_info(CAP, rate, "eeg"), verbose="error")
        write_xdf(folder / "s.xdf", raw, stamps[kept], markers=list(zip(marked, names, strict=True)))
        return
    columns = {} if stamps is None else {"timestamp": 1.7e9 + stamps}
    table = pd.DataFrame(columns | (counter or {}) | dict(zip(CAP, uv.round(1), strict=True)))[kept]
    (folder / "s.csv").write_text(f"# rate = {rate}\n" + table.to_csv(index=False, float_format="%.4f"))
    pd.DataFrame({"onset": marked - times[0], "label": names}).to_csv(folder / "s_events.csv", index=False)


def read(folder, **settings):
    [file] = find_study(DataSettings(root=str(folder))).files
    return read_contents(file, ReadSettings(**settings))


def misses(folder, **settings):
    """How many samples each event lies from its spike, and the error that it admits to, in seconds."""
    contents = read(folder, **settings)
    spikes = np.flatnonzero(contents.raw.get_data("Fz")[0] * 1e6 > SPIKE_UV - 1)
    onsets, errors_s = np.array([(event.onset_s, event.error_s) for event in contents.events]).T
    return np.abs(np.rint(onsets * contents.raw.info["sfreq"]) - spikes), errors_s


def gaps(folder, **settings):
    return [onset for onset, _, name in events_of(read(folder, **settings).raw) if name == "BAD_gap"]


def random_recording(seed):
    """(nominal rate, true times, stamps, samples of events, which samples were kept)."""
    rng = np.random.default_rng(seed)
    rate = int(rng.choice([100, 125, 128, 160, 200, 250, 256, 300, 500]))
    n = np.arange(int(rate * rng.uniform(30, 50)))
    times = n / (rate * (1 + rng.choice([0, 1e-4, 2e-3, 1e-2]) * rng.uniform(-1, 1)))
    times = times + rng.choice([0, 0.005]) * np.sin(times / rng.uniform(10, 40))
    size = int(rng.choice([1, 4, 12, 32]))
    packets = n // size
    stamps = times[np.minimum((packets + 1) * size, len(n)) - 1] if rng.random() < 0.25 else times
    late = (rng.random(len(n)) < rng.choice([0, 0.01])) * rng.exponential(0.05, len(n))
    stamps = stamps + (rng.normal(0, rng.choice([0, 0.001, 0.003, 0.006]), len(n)) + late)[packets]
    kept = np.ones(len(n), bool)
    for start in rng.choice(packets[2 * rate : -4 * rate], rng.choice([0, 1, 3, 8])):
        kept[(packets >= start) & (packets < start + rng.choice([1, 2, 5, 2 * rate // size]))] = False
    at = np.sort(rng.choice(n[kept][rate:-rate], 20, replace=False))
    return rate, times, stamps.round(rng.choice([3, 4])), at, kept


@pytest.mark.parametrize("kind", ["csv", "xdf"])
def test_every_event_is_within_two_samples_or_admits_that_it_may_not_be(tmp_path, kind):
    found = []
    for seed in range(40):
        rate, *recording = random_recording(seed)
        save(tmp_path, kind, rate, *recording)
        off, errors_s = misses(tmp_path)
        is_used = errors_s <= 0.02  # a twentieth of a window of 0.4 s
        assert off[is_used].max(initial=0) <= 2, seed
        found += is_used.tolist()
    assert np.mean(found) > 0.95


@pytest.mark.parametrize("kind", ["csv", "xdf"])
@pytest.mark.parametrize(
    ("stamps", "n_gaps"),
    [
        (T - 2.0 * (T > 15), 1),
        (T - 15.004 * (T > 15), 1),  # two runs, pasted together
        (N % 100 / 250, 99),  # epochs, each with its own time
        (T + 20.0 * ((T > 11) & (T < 23)), 0),
        (T - 0.5 * ((T > 11) & (T < 23)), 0),
        (np.where((T > 11) & (T < 16), 16, T), 0),  # the computer stalls, and catches up
        (T + 0.3 * (N < 12), 0),
        (T[N // 120 * 120 - 1 + 120 * (N < 9960) + 40 * (N >= 9960)], 0),  # a serial port's bursts
    ],
)
def test_stamps_that_stray_while_no_sample_is_lost_move_no_event(tmp_path, kind, stamps, n_gaps):
    save(tmp_path, kind, 250, T, stamps, AT)
    off, errors_s = misses(tmp_path)
    assert (off.max(), errors_s.max(), len(gaps(tmp_path))) == (0, 0, n_gaps)


def test_markers_whose_clock_jumps_with_the_eegs_follow_it_and_a_jump_is_told(tmp_path):
    stamps = T - 5.0 * (T > 15)
    save(tmp_path, "xdf", 250, T, stamps, AT, marked=stamps[AT])
    with collected_problems() as problems:
        assert misses(tmp_path)[0].max() == 0
    assert "jump by -5 s, 15.0 s into the signal" in next(iter(problems))


@pytest.mark.parametrize(("counter", "error_s"), [({"Sample Index": N % 256}, 0), ({"Counter": N}, np.inf)])
def test_only_an_amplifiers_own_count_proves_that_a_step_forward_lost_nothing(tmp_path, counter, error_s):
    save(tmp_path, "csv", 250, T, T + 3.0 * (T > 15), AT, counter=counter)
    off, errors_s = misses(tmp_path)
    assert (off[errors_s == 0].max(), errors_s[T[AT] < 15].max(), errors_s[-1]) == (0, 0, error_s)


def test_a_signal_that_runs_on_smoothly_denies_a_dropout(tmp_path):
    raw = mne.io.RawArray(
        np.random.default_rng(0).normal(0, 1e-6, (8, len(T))).cumsum(axis=1),
        mne.create_info(8, 250, "eeg"),
        verbose="error",
    )
    markers = [(10, "a"), (25, "b")]
    write_xdf(tmp_path / "s.xdf", raw, T + 5.0 * (T > 15), markers=markers)
    assert [event.error_s for event in read(tmp_path).events] == [0, np.inf]
    kept = (T < 15) | (T >= 20)
    cut = mne.io.RawArray(raw.get_data()[:, kept], raw.info, verbose="error")
    write_xdf(tmp_path / "s.xdf", cut, T[kept], markers=markers)
    assert [(event.onset_s, event.error_s) for event in read(tmp_path).events] == [(10, 0), (20, 0)]


@pytest.mark.parametrize("stamps", [None, T[np.minimum(N // 120 * 120 + 119, len(N) - 1)]])
def test_a_counter_shows_losses_that_no_stamp_does(tmp_path, stamps):
    kept = ~np.isin(N, [1300, 3070, 3071, 3072, 3073, 7001])
    save(tmp_path, "csv", 250, T, stamps, AT, kept, {"counter": N % 256})
    assert (misses(tmp_path)[0].max(), gaps(tmp_path)) == (0, [5.2, 12.276, 27.984])


def test_without_stamps_nothing_says_how_long_a_pause_lasted(tmp_path):
    save(tmp_path, "csv", 250, T, None, AT, counter={"counter": np.where(N < 2650, N, N - 2650) % 256})
    assert (misses(tmp_path)[1] == np.where(AT < 2650, 0, np.inf)).all()


@pytest.mark.parametrize("first", [2650, 2560])
def test_a_pause_in_openbcis_old_layout_is_a_gap(tmp_path, first):
    times = 36_000 + T + 26.0 * (first <= N)
    rows = [
        f"{(n - first * (n >= first)) % 256}, {f'{9000 + n % 17}.5, ' * 8}0.0, 0.0, 0.0, "
        f"10:{time // 60 % 60:02.0f}:{time % 60:06.3f}\n"
        for n, time in zip(N, times, strict=True)
    ]
    (tmp_path / "a.txt").write_text("%OpenBCI Raw EEG Data\n%Sample Rate = 250.0 Hz\n" + "".join(rows))
    (tmp_path / "a_events.csv").write_text("onset,duration,label\n5,1,a\n15,2,b\n30,10,a\n60,1,b\n")
    events = read(tmp_path).events
    assert gaps(tmp_path) == [first / 250]
    assert [event.error_s for event in events] == [0, np.inf, 0, 0]  # the second lies wholly in the pause
    assert (sum(events[2][:2]), events[3].onset_s) == (pytest.approx(14), 34)


def test_a_clock_that_ticks_once_a_second_shows_no_gap(tmp_path):
    save(tmp_path, "csv", 250, T, np.floor(T + 0.3), AT)
    assert (misses(tmp_path)[0].max(), gaps(tmp_path)) == (0, [])


def test_an_xdf_marker_outside_the_eeg_is_a_lost_trial_but_never_a_class_of_its_own(tmp_path):
    markers = [(-9, "a"), (-5, "pause"), (3, "a"), (50, "a"), (51, "end")]
    write_xdf(tmp_path / "s.xdf", make_raw(), markers=markers)
    assert [event[:3] for event in read(tmp_path).events] == [(-9, 4, "a"), (3, 0, "a"), (50, 0, "a")]


def test_latencies_in_samples_need_no_clock(tmp_path):
    save(tmp_path, "csv", 250, T, T, AT, (T < 3) | (T >= 4))
    (tmp_path / "s_events.csv").write_text("number,type,latency\n1,a,2501\n")
    assert read(tmp_path).events[0].onset_s == 10


def test_a_rate_that_the_user_gives_overrules_a_made_up_time_column(tmp_path):
    save(tmp_path, "csv", 250, T, N / 200, AT)
    assert misses(tmp_path, rate_hz=250)[0].max() == 0


def test_mentalabs_markers_are_on_the_clock_of_its_signal(tmp_path):
    times = 81_234.5 + N / 250.3 + 0.6 * (N >= 3000)
    uv = np.random.default_rng(0).normal(20_000, 400, (2, len(N)))  # too large to suggest a unit
    pd.DataFrame({"TimeStamp": times, "ch1": uv[0], "ch2": uv[1]}).to_csv(tmp_path / "p_ExG.csv", index=False)
    pd.DataFrame({"TimeStamp": times[AT], "Code": "sw_1"}).to_csv(tmp_path / "p_Marker.csv", index=False)
    pd.DataFrame({"TimeStamp": times, "ax": 1.5, "ay": 2.5}).to_csv(tmp_path / "p_ORN.csv", index=False)
    (tmp_path / "p_Meta.csv").write_text("DateTime,Device,sr,adcMask,ExGUnits\n2022-07-21,X,250,ch1 ch2,uV\n")
    contents = read(tmp_path)
    assert [event[:3] for event in contents.events] == [(at / 250, 0, "sw_1") for at in AT]
    np.testing.assert_allclose(contents.raw.get_data() * 1e6, uv)
    assert len(events_of(read_recording(tmp_path / "p_ExG.csv"))) == len(AT) + 1


def test_a_trial_that_cannot_be_timed_or_began_too_early_is_counted_and_gives_no_window(tmp_path):
    marked = np.r_[-1.5, T[AT[1:]]]
    save(tmp_path, "csv", 250, T, T + 3.0 * (T > 29), AT, counter={"Counter": N}, marked=marked)
    data = DataSettings(root=str(tmp_path), windows=WindowSettings(length_s=0.4, step_s=None))
    for _ in ("cold", "warm"):
        windows = study_windows(load_study(data, {}), data)
        assert windows.table["start"].tolist() == AT[1:14].tolist()
        assert windows.trials[["found", "used"]].sum().tolist() == [18, 13]
