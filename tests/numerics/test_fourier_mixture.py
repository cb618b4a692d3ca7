"""The banded sum against closed forms, far down into its tails."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qlib.numerics.fourier_mixture import fourier_mixture

# Two phases that last some thousands of steps, and add 1 with chances 0.1 and 0.8.
K = np.array([[[0.8999, 0.0001], [0.0003, 0.1997]], [[0.1, 0], [0, 0.8]]])


@pytest.mark.parametrize("size", [2000, 30_000])
def test_geometric_weights_give_a_resolvent(size):
    """The sum is (I - ratio K(z))**-1, whose terms follow one from another."""
    ratio = 0.995
    weights = ratio ** np.arange(60_000.0)[None]
    stay = np.linalg.inv(np.eye(2) - ratio * K[0])
    expected = [stay]
    for _ in range(size - 1):
        expected.append(expected[-1] @ (ratio * K[1]) @ stay)
    expected[-1] = expected[-1] @ np.linalg.inv(np.eye(2) - ratio * K[1] @ stay)
    assert_allclose(fourier_mixture(weights, K, size, 1e-130, math.inf)[:, 0], expected, rtol=1e-9)


def test_a_power_tail_of_coin_tosses():
    powers = np.arange(40_000)
    weights = (1 + powers) ** -np.array([[3.5], [2.5]])
    found = fourier_mixture(weights, np.array([[[0.3]], [[0.7]]]), 20_000, 1e-30, math.inf)
    for k in (0, 2150, 5000, 19_998):
        assert_allclose(found[k].ravel(), weights @ stats.binom.pmf(k, powers, 0.7), rtol=1e-9)
    assert_allclose(found.sum(axis=0).ravel(), weights.sum(axis=1), rtol=1e-12)


def test_it_declines_what_it_cannot_afford_or_resolve():
    assert fourier_mixture(np.ones((1, 50_000)), K, 10_000, 1e-30, 1e7) is None
    bump = stats.poisson.pmf(np.arange(9000), 8000)[None]
    assert fourier_mixture(bump, K, 10_000, 1e-100, math.inf) is None
