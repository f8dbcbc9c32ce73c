import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from scipy import signal

from creativenet.analyses.sources.inverse import (
    InverseSettings,
    _sloreta,
    band_covariances,
    band_weights,
    segment_spectra,
)
from creativenet.errors import UserError
from creativenet.recordings.head_model import Head, standard_electrodes_m
from creativenet.recordings.simulation.papers import TEN_TEN_30

ELECTRODES_M = standard_electrodes_m(TEN_TEN_30)


@pytest.fixture(scope="module")
def inverse():
    return InverseSettings().build(TEN_TEN_30, ELECTRODES_M.tolist())


def found_mm(inverse, field):
    return inverse.mni_mm[inverse.power(np.outer(field, field)[None]).argmax()]


def mne_forward(gain, places_mm, info):
    """MNE would compute a sphere model itself, but only after many seconds of compiling."""
    flat, count = gain.reshape(len(gain), -1), len(places_mm)
    space = mne.setup_volume_source_space(
        pos={"rr": places_mm / 1000, "nn": np.tile([0.0, 0, 1], (count, 1))}
    )
    return mne.Forward(
        sol={"data": flat, "nrow": len(flat), "ncol": 3 * count, "row_names": info.ch_names, "col_names": []},
        sol_grad=None,
        _orig_sol=flat,
        source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        _orig_source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        surf_ori=False,
        coord_frame=FIFF.FIFFV_COORD_HEAD,
        mri_head_t=mne.Transform("mri", "head"),
        info=info,
        nchan=len(flat),
        src=space,
        nsource=count,
        source_rr=places_mm / 1000,
        source_nn=np.tile(np.eye(3), (count, 1)),
    )


def test_source_power_is_that_of_mnes_minimum_norm_standardised_by_pascual_marquis_formula():
    grid_mm = Head().grid_mm(30.0)
    gain, field = Head().lead_field(ELECTRODES_M, grid_mm), np.random.default_rng(0).standard_normal(30)
    with mne.use_log_level("error"):
        identity = mne.EvokedArray(np.eye(30), mne.create_info(list(TEN_TEN_30), 1.0, "eeg"))
        info = identity.set_eeg_reference(projection=True).info
        operator = mne.minimum_norm.make_inverse_operator(
            info, mne_forward(gain, grid_mm, info), mne.make_ad_hoc_cov(info), loose=1.0, depth=None
        )
        kernels = mne.minimum_norm.apply_inverse(identity, operator, 1 / 9, "MNE", pick_ori="vector").data
    expected = [
        (kernel @ field) @ np.linalg.solve(kernel @ gain[:, source], kernel @ field)
        for source, kernel in enumerate(kernels)
    ]
    np.testing.assert_allclose(((_sloreta(gain, 3.0) @ field) ** 2).sum(axis=1), expected, rtol=1e-5)


def test_a_noise_free_source_is_found_exactly(inverse):
    rng = np.random.default_rng(0)
    for place_mm in rng.choice(inverse.mni_mm, 20):
        field = Head().lead_field(ELECTRODES_M, place_mm)[:, 0] @ rng.standard_normal(3)
        np.testing.assert_array_equal(found_mm(inverse, field), place_mm)


def test_the_recording_reference_does_not_matter(inverse):
    assert np.abs(inverse.kernel.sum(axis=-1)).max() < 1e-6 * np.abs(inverse.kernel).max()


def test_source_power_is_welchs_power_of_the_source_time_course(inverse):
    eeg = np.random.default_rng(0).standard_normal((1, 30, 1000))
    weights = band_weights({"alpha": (8.5, 12)}, 200, 100, "bands")
    power = inverse.power(band_covariances(segment_spectra(eeg, 200, 100), weights))
    hz, density = signal.welch(inverse.kernel[7] @ eeg[0], 100, nperseg=200)
    assert power[0, 7] == pytest.approx(density[:, (hz >= 8.5) & (hz <= 12)].sum())


@pytest.mark.parametrize(("band", "advice"), [((30, 60), "nothing above 50 Hz"), ((8.1, 8.3), "Widen")])
def test_a_band_that_cannot_be_measured_is_refused(band, advice):
    with pytest.raises(UserError, match=advice):
        band_weights({"mine": band}, 200, 100, "analysis.bands")


@pytest.fixture(scope="module")
def own_forward(tmp_path_factory):
    """A coarse grid, with the channels in reverse order, and two sources that MNE could not compute."""
    grid_mm = Head().grid_mm(20.0)
    info = mne.create_info(list(TEN_TEN_30[::-1]), 100.0, "eeg")
    path = tmp_path_factory.mktemp("forward") / "own-fwd.fif"
    gain = Head().lead_field(ELECTRODES_M[::-1], grid_mm)
    gain[:, 0], gain[:, 1] = 0, np.nan
    with mne.use_log_level("error"):
        forward = mne_forward(gain, grid_mm, info)
        extra = {"mri_file": "none", "mri_id": None, "meas_file": "none", "meas_id": None}
        forward["info"] = {
            **info,
            **extra,
            "mri_head_t": forward["mri_head_t"],
            "dev_head_t": mne.Transform("meg", "head"),
        }
        forward["info"] = mne.Info(forward["info"])
        mne.write_forward_solution(path, forward)
    return str(path)


def test_a_users_forward_model_replaces_the_template_and_needs_no_positions(own_forward):
    inverse = InverseSettings(forward=own_forward).build(TEN_TEN_30, [None] * 30)
    field = Head().lead_field(ELECTRODES_M, [-40, 20, 40])[:, 0, 2]
    np.testing.assert_allclose(found_mm(inverse, field), [-40, 20, 40], atol=0.01)
    assert [caveat.code for caveat in inverse.caveats] == ["not_mni"]
    assert (inverse.power(np.eye(30)[None]) > 0).all()


def test_a_forward_model_that_does_not_fit_is_refused(own_forward, tmp_path):
    (tmp_path / "text-fwd.fif").write_text("not a forward model")
    for settings, channels, advice in [
        (InverseSettings(forward=own_forward), [*TEN_TEN_30, "AFz"], "lacks the channels AFz"),
        (InverseSettings(forward=str(tmp_path / "text-fwd.fif")), TEN_TEN_30, "is not a forward solution"),
        (InverseSettings(forward=own_forward, subjects_dir=str(tmp_path)), TEN_TEN_30, "no MNI transform"),
        (InverseSettings(), TEN_TEN_30[:4], "at least 8 EEG channels"),
    ]:
        with pytest.raises(UserError, match=advice):
            settings.build(channels, [None] * len(channels))
