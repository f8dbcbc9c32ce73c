"""Dipole fits, and the clustering of scalp maps."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from creativenet.analyses.listening.components import (
    cluster_maps,
    description_lengths,
    fit_dipoles,
    kaufman_seeds,
    normalise,
)
from creativenet.recordings.head_model import Head, standard_electrodes_m
from creativenet.recordings.simulation.papers import TEN_TEN_64

ELECTRODES_M = standard_electrodes_m(TEN_TEN_64)
PLACES_MM = np.array([[-41, -19, 47], [37, -23, 51], [3, 31, 38], [-21, -83, 13], [49, -51, 9]])
MOMENTS = np.array([[0, 1, 0], [1, 0, 1], [0, 0.5, 1], [0, -1, 0], [0, 0, 1]])


def dipole_maps(places_mm, moments):
    return np.einsum("csk,sk->sc", Head().lead_field(ELECTRODES_M, places_mm), moments)


def families(each):
    """Maps of five sources that move and turn between people, with random signs."""
    rng, truth = np.random.default_rng(0), np.repeat(np.arange(5), each)
    places_mm = PLACES_MM[truth] + rng.normal(0, 5, (len(truth), 3))
    maps = normalise(dipole_maps(places_mm, MOMENTS[truth] + rng.normal(0, 0.1, (len(truth), 3))))
    return maps, rng.choice([-1, 1], (len(truth), 1)), truth


def test_a_dipole_is_found_where_it_is_whatever_the_reference():
    maps = dipole_maps(PLACES_MM, MOMENTS)
    fit = fit_dipoles(maps - maps[:, :1], ELECTRODES_M)
    assert np.linalg.norm(fit.positions_mm - PLACES_MM, axis=1).max() < 3
    assert fit.residual_variance.max() < 0.002


def test_residual_variance_is_the_share_that_is_not_the_dipole():
    noise = normalise(np.random.default_rng(0).normal(size=(5, 64)))
    maps = np.sqrt(0.8) * normalise(dipole_maps(PLACES_MM, MOMENTS)) + np.sqrt(0.2) * noise
    residuals = fit_dipoles(np.vstack([maps, noise]), ELECTRODES_M).residual_variance
    assert residuals[:5].mean() == pytest.approx(0.2 * 57 / 63, abs=0.03)  # six parameters absorb some noise
    assert residuals[5:].min() > 0.6


def test_dipoles_of_another_head_model_pass_the_papers_limit():
    thick_skull = Head((0.85, 0.88, 0.93, 1.0), (0.33, 1.65, 0.33 / 80, 0.33))
    maps = np.concatenate(thick_skull.lead_field(ELECTRODES_M, PLACES_MM).T)
    assert fit_dipoles(maps, ELECTRODES_M).residual_variance.max() < 0.05


def test_mdl_counts_the_shapes_in_white_noise():
    rng = np.random.default_rng(0)
    maps = normalise(np.repeat(rng.normal(size=(9, 64)), 34, axis=0) + rng.normal(0, 0.5, (306, 64)))
    lengths = description_lengths(maps, floor=0)
    assert (len(lengths), lengths.argmin()) == (63, 9)  # centring leaves one eigenvalue at zero
    assert lengths[-1] == pytest.approx(62 * 64 * np.log(306) / 2)


def test_mdl_needs_its_floor_for_smooth_maps():
    maps, _, _ = families(14)
    assert description_lengths(maps, floor=0).argmin() > 20
    assert 4 <= description_lengths(maps, floor=0.15).argmin() <= 6


def test_kaufmans_start_takes_the_centre_then_dense_groups_and_not_the_outlier():
    points = np.array([-11, -10, -9, -1, 0, 1, 2, 20, 21, -60])
    seeds = points[kaufman_seeds(np.abs(points[:, None] - points), 3)]
    assert seeds[0] in (-1, 0)
    assert seeds[1] == -11 or seeds[1] == -10
    assert seeds[2] == 20 or seeds[2] == 21


def test_clusters_ignore_the_sign_and_match_k_means_given_the_true_signs():
    maps, signs, truth = families(14)
    found = cluster_maps(maps * signs, 5)
    assert adjusted_rand_score(truth, found.labels) == 1
    assert (found.maps * found.centres[found.labels]).sum(axis=1).min() > 0
    theirs = KMeans(5, n_init=3, random_state=0).fit(maps)
    assert ((found.maps - found.centres[found.labels]) ** 2).sum() == pytest.approx(theirs.inertia_)


def test_asking_for_more_clusters_than_shapes_leaves_none_empty():
    maps = np.repeat(normalise(dipole_maps(PLACES_MM[:2], MOMENTS[:2])), [2, 3], axis=0)
    found = cluster_maps(maps, 4)
    assert np.isfinite(found.centres).all()
    assert np.bincount(found.labels).min() > 0
    assert not set(found.labels[:2]) & set(found.labels[2:])
