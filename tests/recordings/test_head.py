import mne
import numpy as np
import pytest

from creativenet.errors import UserError
from creativenet.recordings.head import (
    CENTRE_MM,
    RADIUS_M,
    SEMI_AXES_MM,
    Head,
    electrodes_on_sphere,
    head_to_mni_mm,
    placed_electrodes_m,
    standard_electrodes_m,
)
from creativenet.recordings.simulation.caps import TEN_TEN_30

ELECTRODES_M = standard_electrodes_m(TEN_TEN_30)


def test_equal_conductivities_give_the_closed_form_of_a_uniform_sphere():
    head = Head(conductivities=(0.33, 0.33, 0.33))
    sources_mm = [[-36, 22, 38], [10, -90, 5], CENTRE_MM]
    scalp = RADIUS_M * electrodes_on_sphere(ELECTRODES_M)[:, None]
    offset = scalp - RADIUS_M * head.sources_in_sphere(sources_mm)
    distance = np.linalg.norm(offset, axis=-1, keepdims=True)
    along = np.sum(scalp * offset, axis=-1, keepdims=True)
    boundary = (scalp * distance + offset * RADIUS_M) / (RADIUS_M * distance * (RADIUS_M * distance + along))
    expected = (2 * offset / distance**3 + boundary) / (4 * np.pi * 0.33)
    np.testing.assert_allclose(head.lead_field(ELECTRODES_M, sources_mm), expected, atol=1e-3)


def test_three_shells_agree_with_mnes_sphere_model():
    head = Head()
    sources_mm = head.grid_mm(37.0)
    info = mne.create_info(list(TEN_TEN_30), 100.0, "eeg")
    on_sphere = dict(zip(TEN_TEN_30, RADIUS_M * electrodes_on_sphere(ELECTRODES_M), strict=True))
    inside = RADIUS_M * head.sources_in_sphere(sources_mm)
    with mne.use_log_level("error"):
        info.set_montage(mne.channels.make_dig_montage(on_sphere, coord_frame="head"))
        sphere = mne.make_sphere_model(
            (0, 0, 0), RADIUS_M, relative_radii=head.radii, sigmas=head.conductivities
        )
        space = mne.setup_volume_source_space(
            pos={"rr": inside, "nn": np.tile([0.0, 0, 1], (len(inside), 1))}
        )
        expected = mne.make_forward_solution(info, None, space, sphere)["sol"]["data"]
    ours = head.lead_field(ELECTRODES_M, sources_mm).reshape(expected.shape)
    assert np.linalg.norm(ours - expected) < 0.01 * np.linalg.norm(expected)


def test_the_ellipsoid_passes_close_to_the_template_electrodes():
    radii = np.linalg.norm((head_to_mni_mm(ELECTRODES_M) - CENTRE_MM) / SEMI_AXES_MM, axis=1)
    assert np.abs(radii - 1).max() < 0.07


def test_channels_without_positions_are_named():
    with pytest.raises(UserError, match=r"no position: X1\. .*data\.read\.montage"):
        placed_electrodes_m(["Cz", "X1"], [(0, 0, 0.1), None])
