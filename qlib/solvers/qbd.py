"""Kernels for quasi-birth-and-death chains, whose level moves by one at a time.

They add, multiply and divide non-negative numbers, so structural zeros stay zero and small
probabilities keep their relative accuracy, however reducible or stiff the chain is.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from qlib.models.errors import ConvergenceError

Matrix = NDArray[np.float64]

DOUBLINGS = 64


def flushed(matrix: Matrix) -> Matrix:
    """Zero, in place, the entries whose products would be subnormal and so very slow."""
    matrix[matrix < 1e-150] = 0.0
    return matrix


def occupation_times(rates: Matrix, exits: Matrix) -> Matrix:
    """Return the mean time spent in each state of a transient chain, from each state.

    This inverts the M-matrix with off-diagonal ``-rates`` and row sums ``exits``; the
    diagonal of ``rates`` is ignored. LAPACK does a small block if no pivot cancels.
    Otherwise the halves are eliminated in turn, with pivots rebuilt from the row sums as in
    the algorithm of Grassmann, Taksar and Heyman.
    """
    n = len(exits)
    if n <= 32:
        matrix = -rates
        matrix.flat[:: n + 1] = 0.0
        matrix.flat[:: n + 1] = diagonal = exits - matrix.sum(axis=1)
        lu, swaps, _ = lapack.dgetrf(matrix.T)
        if (lu.diagonal() > diagonal / 16).all() and (swaps == np.arange(n)).all():
            return lapack.dgetri(lu, swaps, overwrite_lu=True)[0].T + 0.0  # no -0.0
        if n == 1:
            raise ConvergenceError("the chain has states that it never leaves")
    a, b = slice(n // 2), slice(n // 2, n)
    first = occupation_times(rates[a, a], exits[a] + rates[a, b].sum(axis=1))
    out, back = first @ rates[a, b], rates[b, a] @ first
    times = np.empty((n, n))
    times[b, b] = occupation_times(rates[b, b] + rates[b, a] @ out, exits[b] + back @ exits[a])
    times[a, b] = out @ times[b, b]
    times[b, a] = times[b, b] @ back
    times[a, a] = first + times[a, b] @ back
    return times


def fundamental_matrices(down: Matrix, local: Matrix, up: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return G, R and N of a QBD that drifts downwards, by cyclic reduction.

    ``N[i, j]`` is the mean time in phase j of the starting level before the level below is
    reached, ``G = N @ down`` and ``R = up @ N``. The diagonal of ``local`` is implied by the
    row sums, so the blocks may hold rates or, in discrete time, probabilities. The caller
    checks the drift.

    Step k watches the chain on every 2**k-th level. It is the last if the chain no longer
    climbs that far, or if the phase in which it falls no longer depends on the phase it
    started in. The second test keeps the number of steps flat as the load nears 1.
    """
    falls, climbs, lowest = down, up, local
    for _ in range(DOUBLINGS):
        fall_rates, climb_rates = falls.sum(axis=1), climbs.sum(axis=1)
        landing = falls[fall_rates > 0] / fall_rates[fall_rates > 0, None]
        if landing.size and 1 - (common := landing.min(axis=0)).sum() < 1e-14:
            lowest = lowest + np.outer(climb_rates, common / common.sum())
            break
        times = occupation_times(local, fall_rates + climb_rates)
        fall, climb = flushed(times @ falls), flushed(times @ climbs)
        returns = climbs @ fall
        lowest = lowest + returns
        if (climb @ climb.sum(axis=1)).max() < 1e-22:
            break
        local = local + returns + falls @ climb
        falls, climbs = falls @ fall, climbs @ climb
    else:
        raise ConvergenceError(f"cyclic reduction did not converge in {DOUBLINGS} steps")
    N = occupation_times(lowest, down.sum(axis=1))
    return N @ down, up @ N, N
