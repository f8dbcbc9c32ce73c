"""Whatever takes electrode positions, against formulas and planted fields, in each frame that files use."""

import mne
import numpy as np
import pytest
from scipy.special import eval_legendre

from creativenet.analyses.listening.components import fit_dipoles
from creativenet.analyses.sources.inverse import InverseSettings
from creativenet.datamodules.epochs import Epochs
from creativenet.preprocessing.steps import iclabel
from creativenet.preprocessing.steps.bad_channels import Interpolate, RansacChannels
from creativenet.preprocessing.steps.ica import BrainIca
from creativenet.recordings.head_model import Head, centred, placed_electrodes_m, standard_electrodes_m
from creativenet.recordings.positions import place_channels
from creativenet.recordings.study import ReadSettings
from creativenet.report.figures.scalp import project
from creativenet.windows import Geometry

IDEAL = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
NAMES = list(IDEAL)
RADIUS_M = 0.095
UNIT = np.array(list(IDEAL.values())) / RADIUS_M
CENTRES = pytest.mark.parametrize("centre", [(0, 0, 0), (0, 0, 0.04)], ids=["origin", "head_frame"])
THIN_CAPS = {
    "ring": "Fp1 Fp2 F7 F8 T7 T8 P7 P8 O1 O2",
    "row": "T7 C5 C3 C1 Cz C2 C4 C6 T8",
    "midline": "Fpz AFz Fz FCz Cz CPz Pz POz Oz",
    "patch": "Oz O1 O2 PO3 POz PO7 PO8 PO4",
    "three": "C3 Cz C4",
}


def raw_at(points_m, signal):
    raw = mne.io.RawArray(signal, mne.create_info(NAMES, 100.0, "eeg"), verbose="error")
    for channel, point in zip(raw.info["chs"], points_m, strict=True):
        channel["loc"][:3] = point
    return raw


def smooth_fields(n_samples):
    """Random sums of spherical harmonics of degrees 1 and 2."""
    x, y, z = UNIT.T
    harmonics = np.c_[x, y, z, x * y, x * z, y * z, x**2 - y**2, 3 * z**2 - 1]
    return 1e-5 * harmonics @ np.random.default_rng(0).standard_normal((8, n_samples))


@pytest.mark.parametrize("centre", [(0, 0, 0), (0, 0, 0.04), (0.01, -0.02, 0.06)])
@pytest.mark.parametrize("radius_m", [0.06, 0.1])
def test_a_whole_cap_gives_its_own_centre(centre, radius_m):
    np.testing.assert_allclose(centred(radius_m * UNIT + centre), radius_m * UNIT, atol=1e-9)


@pytest.mark.parametrize("cap", THIN_CAPS)
def test_a_thin_cap_gets_the_centre_of_the_whole_head(cap):
    rows = [NAMES.index(name) for name in THIN_CAPS[cap].split()]
    template = standard_electrodes_m(NAMES)
    for whole in (template, RADIUS_M * UNIT + (0, 0, 0.04), RADIUS_M * UNIT, 0.085 * UNIT):
        assert np.linalg.norm(centred(whole[rows]) - centred(whole)[rows], axis=1).max() < 0.016


def csd_matrix(points_m):
    geometry = Geometry(tuple(NAMES[: len(points_m)]), tuple(map(tuple, points_m)), 100.0, 100)
    return Epochs(csd=True).spatial(geometry).matrix


@CENTRES
def test_csd_of_a_spherical_harmonic_is_its_exact_laplacian(centre):
    x, y, z = UNIT.T
    matrix, inner = csd_matrix(RADIUS_M * UNIT + centre), z > 0.2  # at the rim a spline has to guess
    for degree, harmonic in ((1, y), (1, z), (2, x * y), (3, x * y * z)):
        exact = degree * (degree + 1) / 9.5**2 * harmonic[inner]  # µV/cm², for a potential in µV
        assert np.linalg.norm((matrix @ harmonic * 1e-6)[inner] - exact) < 0.08 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("cap", "tolerance"), [("whole", 1e-4), ("ring", 0.05), ("row", 0.1), ("patch", 0.1)]
)
@CENTRES
def test_csd_is_perrins_formula_with_the_values_of_the_csd_toolbox(centre, cap, tolerance):
    unit = UNIT if cap == "whole" else UNIT[[NAMES.index(name) for name in THIN_CAPS[cap].split()]]
    count, n = len(unit), np.arange(1, 51)
    legendre = eval_legendre(n, (unit @ unit.T).clip(-1, 1)[..., None])
    g, h = (legendre @ ((2 * n + 1) / (n * (n + 1.0)) ** m) / (4 * np.pi) for m in (4, 3))
    system = np.block([[g + 1e-5 * np.eye(count), np.ones((count, 1))], [np.ones(count), 0]])
    expected = 1e6 * h @ np.linalg.inv(system)[:count, :count] / 9.5**2
    error = csd_matrix(RADIUS_M * unit + centre) - expected
    assert np.linalg.norm(error) < tolerance * np.linalg.norm(expected)


def test_iclabel_sees_electrodes_where_eeglab_draws_them(monkeypatch):
    """EEGLAB's radius is the angle from the vertex over 180°: 0.25 at C3 and Pz, and 0.5 at T7 and Oz."""
    seen = []

    def ratings(maps, points, *_):
        seen.extend(np.arctan2(np.hypot(*points[:, :2].T), points[:, 2]) / np.pi)
        return np.eye(7)[[0] * maps.shape[1]]

    monkeypatch.setattr(iclabel, "ratings", ratings)
    noise = 1e-5 * np.random.default_rng(0).laplace(size=(64, 600))
    BrainIca(max_components=6, max_iterations=1).apply(raw_at(RADIUS_M * UNIT + (0, 0, 0.04), noise))
    radii = dict(zip(sorted(NAMES), seen, strict=True))
    assert [radii[name] for name in ("C3", "Pz", "T7", "Oz")] == pytest.approx(
        [0.25, 0.25, 0.5, 0.5], abs=0.02
    )


@CENTRES
def test_interpolation_restores_a_smooth_field(centre):
    field = smooth_fields(20)
    raw = raw_at(RADIUS_M * UNIT + centre, field.copy())
    raw.info["bads"], rows = ["C3", "T8", "Oz"], [NAMES.index(name) for name in ("C3", "T8", "Oz")]
    raw[rows, :] = 0
    error = Interpolate().apply(raw)[0].get_data()[rows] - field[rows]
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm(field[rows])


@CENTRES
def test_ransac_finds_two_swapped_electrodes_in_a_smooth_field(centre):
    field, rows = smooth_fields(1100), [NAMES.index("F3"), NAMES.index("P4")]
    field[rows] = field[rows[::-1]]
    _, log = RansacChannels().apply(raw_at(RADIUS_M * UNIT + centre, field))
    assert log["bad_channels"] == ["F3", "P4"]


@CENTRES
def test_a_scalp_map_puts_cz_in_the_middle_and_c3_halfway_to_t7(centre):
    at = dict(zip(NAMES, project(RADIUS_M * UNIT + centre), strict=True))
    np.testing.assert_allclose(
        [at["Cz"], at["C3"], at["Pz"]], [(0, 0), at["T7"] / 2, at["Oz"] / 2], atol=1e-6
    )


@CENTRES
@pytest.mark.parametrize("names", [NAMES, [f"E{n}" for n in range(64)]], ids=["sites", "numbers"])
def test_sources_are_found_through_idealised_positions(centre, names):
    planted_mm = np.array([[-40, -20, 45], [30, -80, 10], [35, 35, 25]])
    fields = Head().lead_field(standard_electrodes_m(NAMES), planted_mm) @ (0.3, 0.2, 1)
    positions = (RADIUS_M * UNIT + centre).tolist()
    dipoles = fit_dipoles(fields.T, placed_electrodes_m(names, positions))
    inverse = InverseSettings().build(names, positions)
    peaks_mm = inverse.mni_mm[inverse.power(np.einsum("as,bs->sab", fields, fields)).argmax(axis=1)]
    assert np.linalg.norm(np.array([dipoles.positions_mm, peaks_mm]) - planted_mm, axis=-1).max() < 20


def test_the_templates_own_positions_stay_where_they_are():
    template = standard_electrodes_m(NAMES[:20])
    np.testing.assert_allclose(placed_electrodes_m(NAMES[:20], template.tolist()), template, atol=1e-12)


def test_a_position_that_the_file_lacks_is_filled_in_on_the_files_own_head(tmp_path):
    points_m, row = RADIUS_M * UNIT, NAMES.index("C3")
    raw = raw_at(np.where(np.arange(64)[:, None] == row, np.nan, points_m), smooth_fields(2))
    place_channels(raw, tmp_path / "a.set", ReadSettings())
    assert np.linalg.norm(raw.info["chs"][row]["loc"][:3] - points_m[row]) < 0.015
