"""How the counts grow once the arrival phases have forgotten their start.

The step is [[K(z), C(z)], [0, K(G)]], as in `InfiniteBuffer`. Near z = 1 a late power of K(z) is
(1 + growth(z))**l times a fixed matrix, where 1 + growth(z) is its Perron eigenvalue. So the late
powers of the step, as series about z = 1, are polynomials in the number l of events, and a heavy
tail of l can be summed from its moments. This use of the expansion is ours.

The differences of those polynomials are tiny beside the powers themselves when bursts are short.
So they come from the eigenvalue and its eigenvector, never from subtracting two powers.

References
----------
M. F. Neuts, Structured Stochastic Matrices of M/G/1 Type and Their Applications, Dekker, 1989,
appendix: the derivatives of the Perron-Frobenius eigenvalue.
"""

from collections.abc import Iterator

import numpy as np

from qlib.models import markov
from qlib.models.base import Array
from qlib.numerics import series
from qlib.numerics.chunks import Function
from qlib.numerics.gth import occupation_times


def differences(power: Array, step: Array) -> Iterator[Array]:
    """The first, second, ... differences in l of a late power, as series about z = 1.

    `power` and the results have the shape (terms, m, 2m), and `step` (terms, 2m, 2m).
    """
    size, m, _ = power.shape
    step = series.padded(step, size)
    K = step[:, :m, :m]
    # vector K = (1 + growth) vector, and the terms of vector after the first sum to 0.
    vector = np.zeros((size, m))
    growth = np.zeros(size)
    vector[0], solve = _poisson_equation(K[0])
    for i in range(1, size):
        flow = np.einsum("ka,kab->b", vector[:i][::-1], K[1 : i + 1])
        growth[i] = flow.sum()
        vector[i] = solve(flow - growth[1 : i + 1] @ vector[:i][::-1])

    # Ramaswami's sums gather in the stationary phases of K(G), but for a part that lags behind.
    g, solve = _poisson_equation(step[0, m:, m:])
    entering = series.product(vector[:, None], step[:, :m, m:], size)[:, 0]
    gathered = entering.sum(axis=1)[:, None] * g
    lag = np.zeros((size, m))
    for i in range(size):
        lag[i] = solve(entering[i] - gathered[i] - growth[1 : i + 1] @ lag[:i][::-1])

    factor = growth[:, None, None]
    first = series.product(factor, np.hstack([vector, lag])[:, None], size)
    first[:, 0, m:] += gathered
    totals = power[:, :, :m].sum(axis=2, keepdims=True)
    for _ in range(size):
        yield series.product(totals, first, size)
        totals = series.product(totals, factor, size)


def _poisson_equation(chain: Array) -> tuple[Array, Function]:
    """A chain's stationary row, and a solver of x (I - chain) = r, where x and r sum to 0."""
    shares = markov.stationary(chain)
    others = np.arange(len(chain)) != shares.argmax()
    visits = occupation_times(chain[others][:, others], chain[others, shares.argmax()])

    def solve(r: Array) -> Array:
        x = 0 * r
        x[others] = r[others] @ visits
        return x - x.sum() * shares

    return shares, solve
