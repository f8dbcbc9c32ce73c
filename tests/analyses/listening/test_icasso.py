import numpy as np
import pytest
from scipy import optimize, stats
from scipy.linalg import block_diag

from creativenet.analyses.listening.components import agree, whitening
from creativenet.preprocessing.steps.infomax import infomax


def mixture(laplacian, gaussian=0, samples=6000):
    """White data (samples, sources), and the matrix that mixes the sources into them."""
    rng = np.random.default_rng(0)
    sources = np.vstack([rng.laplace(size=(laplacian, samples)), rng.normal(size=(gaussian, samples))])
    mixing = rng.normal(size=(len(sources), len(sources)))
    signal = mixing @ (sources - sources.mean(axis=1, keepdims=True))
    to_white = whitening(np.cov(signal))
    return (to_white @ signal).T, to_white @ mixing


def test_infomax_finds_the_sources_at_the_optimum_of_the_logistic_likelihood():
    white, mixing = mixture(4, samples=2000)
    solution = infomax(white, np.random.default_rng(0), 1e-5, 200)

    def loss(flat):
        unmixing = flat.reshape(4, 4)
        return -stats.logistic.logpdf(white @ unmixing.T).sum(axis=1).mean() - np.linalg.slogdet(unmixing)[1]

    best = optimize.minimize(loss, np.linalg.inv(mixing).ravel()).x.reshape(4, 4)  # from the true sources
    assert solution.converged
    # A signed permutation, so the scales agree too.
    np.testing.assert_allclose(
        np.sort(np.abs(solution.unmixing @ np.linalg.inv(best))), np.tile(np.eye(4)[-1], (4, 1)), atol=1e-3
    )


def test_infomax_admits_to_stopping_early():
    assert not infomax(mixture(8)[0], np.random.default_rng(0), 1e-5, 2).converged


def test_iq_follows_its_formula_whatever_the_order_sign_and_scale():
    angle = 0.3
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    filters, maps, iq = agree([np.eye(3), -5 * block_diag(1, turn)[::-1]])
    unstable = (
        np.cos(angle) - 2 * np.sin(angle) / 8
    )  # two of the eight pairs with the outside are not orthogonal
    np.testing.assert_allclose(iq, [1, unstable, unstable])
    np.testing.assert_allclose(np.abs(filters[0]), [1, 0, 0])
    np.testing.assert_allclose((filters * maps).sum(axis=1), 1)


def test_real_sources_are_stable_and_gaussian_ones_less_so():
    white, mixing = mixture(4, gaussian=8)
    runs = [infomax(white, np.random.default_rng(seed), 3e-3, 200).unmixing for seed in range(8)]
    _, maps, iq = agree(runs)
    assert iq[:4].min() > 0.95
    assert iq[4:].mean() < iq[:4].min() - 0.1  # not near 0: a finite sample has chance optima
    assert np.abs(np.corrcoef(mixing.T[:4], maps[:4])[:4, 4:]).max(axis=1).min() > 0.98


@pytest.mark.parametrize(
    ("damage", "rank"),
    [
        (lambda x: x, 10),
        (lambda x: x - x.mean(axis=0), 9),
        (lambda x: np.round(x - x.mean(axis=0), 1), 9),  # and then stored in steps of 0.1 µV
        (lambda x: np.vstack([x[:-2], x[0], 0 * x[0]]).astype(np.float32), 8),
        (lambda x: np.vstack([x[:-1], 300 * x[-1]]), 10),  # one wild electrode hides no other
        (lambda x: 0 * x, 0),
    ],
)
def test_whitening_keeps_only_the_directions_that_hold_signal(damage, rank):
    signal_uv = damage(np.random.default_rng(0).normal(0, 10, (10, 2000)))
    covariance = np.cov(signal_uv)
    to_white = whitening(covariance)
    np.testing.assert_allclose(to_white @ covariance @ to_white.T, np.eye(rank), atol=1e-8)
