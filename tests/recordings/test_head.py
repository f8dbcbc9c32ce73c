import mne
import numpy as np
import pytest
from scipy.optimize import least_squares

from creativenet.errors import UserError
from creativenet.recordings.head_model import (
    CENTRE_MM,
    RADIUS_M,
    SEMI_AXES_MM,
    Head,
    electrodes_on_sphere,
    head_to_mni_mm,
    placed_electrodes_m,
    standard_electrodes_m,
)
from creativenet.recordings.simulation.papers import TEN_TEN_30

ELECTRODES_M = standard_electrodes_m(TEN_TEN_30)


def uniform_sphere(inside):
    """The closed form for a sphere of 0.33 S/m, as (electrodes, sources, 3)."""
    scalp = RADIUS_M * electrodes_on_sphere(ELECTRODES_M)[:, None]
    offset = scalp - RADIUS_M * inside
    distance = np.linalg.norm(offset, axis=-1, keepdims=True)
    along = np.sum(scalp * offset, axis=-1, keepdims=True)
    boundary = (scalp * distance + offset * RADIUS_M) / (RADIUS_M * distance * (RADIUS_M * distance + along))
    return (2 * offset / distance**3 + boundary) / (4 * np.pi * 0.33)


def test_equal_conductivities_give_the_closed_form_of_a_uniform_sphere():
    head = Head(conductivities=(0.33, 0.33, 0.33))
    sources_mm = [[-36, 22, 38], [10, -90, 5], CENTRE_MM]
    expected = uniform_sphere(head.sources_in_sphere(sources_mm))
    np.testing.assert_allclose(head.lead_field(ELECTRODES_M, sources_mm), expected, atol=1e-3)


def test_three_shells_agree_with_mnes_equivalent_dipoles():
    head = Head()
    sources_mm = head.grid_mm(25.0)
    sphere = mne.make_sphere_model(
        (0, 0, 0), RADIUS_M, relative_radii=head.radii, sigmas=head.conductivities, verbose="error"
    )
    inside = head.sources_in_sphere(sources_mm)
    terms = zip(sphere["mu"], sphere["lambda"], strict=True)
    expected = sum(0.33 * weight * uniform_sphere(depth * inside) for depth, weight in terms)
    error = head.lead_field(ELECTRODES_M, sources_mm) - expected
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm(expected)


def test_the_ellipsoid_fits_the_template_electrodes_better_than_any_sphere():
    points = head_to_mni_mm(ELECTRODES_M)
    radii = np.linalg.norm((points - CENTRE_MM) / SEMI_AXES_MM, axis=1)
    sphere = least_squares(lambda fit: np.linalg.norm(points - fit[:3], axis=1) / fit[3] - 1, [0, 0, 0, 90])
    assert np.linalg.norm(radii - 1) < np.linalg.norm(sphere.fun)


def test_channels_without_positions_are_named():
    with pytest.raises(UserError, match=r"no position: X1\. .*data\.read\.montage"):
        placed_electrodes_m(["Cz", "X1"], [(0, 0, 0.1), None])
