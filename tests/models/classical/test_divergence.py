import mne
import numpy as np
import pytest
from scipy import signal, stats

from creativenet.datamodules.stft_bands import StftBands
from creativenet.errors import UserError
from creativenet.models.classical.divergence import (
    Divergence,
    divergence,
    half_maximum_segment,
    mirrored_pairs,
)
from creativenet.recordings.simulation.papers import CHUNG_31
from creativenet.windows import Geometry

LABELS = np.tile(np.arange(3), 40)


def tensor(channels=CHUNG_31):
    geometry = Geometry(tuple(channels), (None,) * len(channels), 500.0, 600, -0.2)
    return StftBands(stop_s=0.8).representation(geometry)


def noise(channels=31):
    return np.random.default_rng(0).normal(size=(len(LABELS), 5, 81, channels))


def fitted(features, computed, representation):
    extracted = features.extract(computed, representation)
    state = features.fit(extracted, LABELS, representation)
    return state, features.transform(extracted, state)


def named_pairs(channels, positions=None):
    pairs = mirrored_pairs(channels, positions or [None] * len(channels))
    return [f"{channels[left]}-{channels[right]}" for left, right in pairs]


def test_divergence_is_the_mean_distance_over_pairs_of_classes():
    assert divergence(np.array([[0.0, 2], [1, 2], [5, 2]])) == pytest.approx([(1 + 5 + 4) / 3, 0])


def test_the_segment_of_a_bell_is_its_full_width_at_half_maximum():
    course = 3 + signal.windows.gaussian(201, 20)
    segment = half_maximum_segment(course)
    assert segment.stop - segment.start == pytest.approx(2.355 * 20, abs=1)
    assert (segment.start + segment.stop - 1) / 2 == 100


@pytest.mark.parametrize(
    ("course", "trough", "frames"),
    [
        ([9, 8, 1, 4, 5, 4, 0], "any", [3, 4, 5]),  # the highest value has no trough before it
        ([0, 4, 3.5, 6, 1, 2], "any", [1, 2, 3]),
        ([0, 4, 1, 0.5, 3, 2.9, 5, 0], "any", [4, 5, 6]),
        ([0, 4, 1, 0.5, 3, 2.9, 5, 0], "adjacent", [1]),
        ([0, 1, 2, 3, 4], "any", [2, 3, 4]),
        ([4, 3, 1, 0], "adjacent", [0, 1]),
        ([1, 1, 1], "any", [0, 1, 2]),
    ],
)
def test_the_segment_follows_the_largest_rise(course, trough, frames):
    assert list(range(len(course)))[half_maximum_segment(np.array(course, float), trough)] == frames


def test_chungs_cap_gives_the_thirteen_pairs_of_the_paper():
    listed = "Fp1-Fp2 F7-F8 F3-F4 FT9-FT10 FC5-FC6 FC1-FC2 T7-T8 C3-C4 CP5-CP6 CP1-CP2 P7-P8 P3-P4 O1-O2"
    assert named_pairs(CHUNG_31) == listed.split()


def test_old_names_and_half_sites_pair_and_a_lone_channel_does_not():
    assert named_pairs(["T4", "C3", "T3", "FCC3h", "FCC4h", "CP4", "Cz"]) == ["T3-T4", "FCC3h-FCC4h"]


def test_numbered_channels_pair_by_position_as_their_names_would():
    places = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
    del places["C4"], places["CP3"]  # C3 and CP4 must not make do with each other
    numbered = [f"{'AB'[index // 32]}{index % 32 + 1}" for index in range(len(places))]
    by_name = mirrored_pairs(list(places), [None] * len(places))
    assert len(by_name) == 25
    assert mirrored_pairs(numbered, list(map(tuple, places.values()))) == by_name


@pytest.mark.parametrize(("pairs", "count"), [(False, 155), (True, 65)])
def test_there_are_as_many_features_as_in_the_paper(pairs, count):
    assert fitted(Divergence(pairs=pairs, max_p=1), noise(), tensor())[1].shape == (120, count)


@pytest.mark.parametrize(("pairs", "site", "sign"), [(False, CHUNG_31.index("C4"), 1), (True, 7, -1)])
def test_a_feature_is_the_area_over_the_planted_segment(pairs, site, sign):
    computed = 0.01 * noise()
    computed[:, 3, 30:50, CHUNG_31.index("C4")] += LABELS[:, None]
    state, vectors = fitted(Divergence(pairs=pairs, max_p=1e-30), computed, tensor())
    assert np.unravel_index(state["kept"].item(), state["f"].shape) == (3, site)
    assert vectors[:, 0] == pytest.approx(sign * LABELS * 20 * 0.01, abs=0.005)


def test_the_features_kept_are_those_that_scipys_anova_passes():
    _, everything = fitted(Divergence(max_p=1), noise(), tensor())
    p = stats.f_oneway(*(everything[label == LABELS] for label in range(3))).pvalue
    assert 0 < (p < 0.01).sum() < 155
    assert fitted(Divergence(), noise(), tensor())[1] == pytest.approx(everything[:, p < 0.01])


def test_one_feature_is_kept_where_none_passes_and_it_is_not_a_flat_one():
    computed = noise(2)
    computed[..., 0] = 0
    _, vectors = fitted(Divergence(max_p=1e-30), computed, tensor(["C3", "C4"]))
    assert vectors.shape == (120, 1)
    assert vectors.std() > 0


def test_pairs_on_the_midline_are_refused():
    with pytest.raises(UserError, match=r"Fz, Pz.*pairs=false"):
        Divergence(pairs=True).extract(noise(2), tensor(["Fz", "Pz"]))
