"""Powers and exponentials by squaring."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from qlib.numerics.squaring import Powers, absorption, matrix_polynomials


def test_powers_in_any_order():
    M, n = np.array([[0.5, 0.4], [0.1, 0.8]]), np.array([700, 0, 3, 700, 64])
    exact = [np.linalg.matrix_power(M, k)[0] for k in n]
    assert_allclose(Powers(M).rows(np.eye(2)[0], n), exact, rtol=1e-12)


def test_polynomials_of_a_stack_of_complex_matrices():
    rng = np.random.default_rng(0)
    X, start = (rng.random((2, 5, 3, 3)) + 1j * rng.random((2, 5, 3, 3))) / 3
    weights = rng.random((2, 19))
    terms = np.array([start @ np.linalg.matrix_power(X, k) for k in range(19)])
    exact = np.einsum("wl,lnab->nwab", weights, terms)
    assert_allclose(matrix_polynomials(weights, X, 2, start), exact, rtol=1e-12)


def test_both_tails_of_an_absorption_time_keep_their_digits():
    """Two stages of rate 1e-9, under a clock of rate 1."""
    P = np.eye(3) + 1e-9 * np.array([[-1, 1, 0], [0, -1, 1], [0, 0, 0]])
    chances = absorption(lambda rows: rows @ P, np.eye(3)[0], np.eye(2)[[0, 0, 1]])
    x, truth = np.array([0.5, 1e3, 2e9, 3e11]), stats.gamma(2, scale=1e9)
    assert_allclose(chances(x), np.c_[truth.sf(x), truth.cdf(x)], rtol=1e-11)
