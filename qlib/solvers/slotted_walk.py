r"""The random walk behind a slotted queue's waiting times.

With interarrival time A, service S and vacation V, the next customer waits X = W + S - A if
X >= 0 and max(V + X, 0) otherwise. So the wait is a random walk with steps S - A that restarts
whenever it falls below 0. The Wiener-Hopf factorization

.. math:: 1 - E z^{S-A} = c\,(1 - H_+(z))\,(1 - H_-(1/z))

splits the walk into its rises H+ to a new maximum and its falls H- to a new minimum. The
stationary wait is the sum of two independent parts: the wait without vacations, a geometric
number of rises, and a delay that the vacations add, which depends on the falls alone. Nothing
is larger than the longest support, and the sweeps below add only positive terms.

Every array is a probability mass function indexed by slots from 0.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import hankel, toeplitz

from qlib.models.base import Array
from qlib.models.errors import ConvergenceError
from qlib.models.markov import stationary

SWEEPS = 100  # smooth laws settle within about 30; nearly periodic ones go to dense algebra
SETTLED = 2e-15
LARGEST_DENSE = 3000


def padded(x: Array, length: int) -> Array:
    """`x`, cut or filled with zeros to `length`."""
    return np.concatenate([x[:length], np.zeros(max(length - len(x), 0))])


def slide(x: Array, weights: Array, length: int) -> Array:
    """The sums over j of ``x[k + j] * weights[j]`` for k < `length`, with x zero past its end."""
    weights = weights[: len(x)]
    return np.correlate(padded(x, length + len(weights) - 1), weights)


def renewals(heights: Array, length: int) -> Array:
    """The first `length` coefficients of 1 / (1 - H(z)), where ``heights[0]`` is 0."""
    series = np.ones(1)
    while len(series) < length:
        series = continued(series, heights, series, min(len(series), length - len(series)))
    return series


def continued(x: Array, heights: Array, series: Array, more: int) -> Array:
    """`x` and `more` terms of x[n] = sum of heights[j] x[n - j]; `series` is from `renewals`."""
    forcing = slide(heights[1:], x[::-1], min(more, len(heights) - 1))
    return np.concatenate([x, np.convolve(forcing, series[:more])[:more]])


def ladder_heights(interarrival: Array, service: Array, drift: float) -> tuple[Array, Array, float]:
    """The laws of a rise and of a fall, and the probability that the walk never rises.

    The sweeps are those of Grassmann and Jain (1989). `drift` is E[A] - E[S]: the probability
    comes from it, because one minus the mass of the rises would cancel near load 1.
    """
    steps = np.convolve(service, interarrival[::-1])
    zero = len(interarrival) - 1
    steps[zero] = 0.0  # a step of 0 sets no record
    moves = steps.sum()
    up, down = (
        padded(side, max(len(np.trim_zeros(side, "b")), 2)) / moves
        for side in (steps[zero:], steps[zero::-1])
    )

    def sweep(falls: Array) -> tuple[Array, Array, float]:
        rises = slide(up, renewals(falls, len(up)), len(up))
        c, rises[0] = 1 - rises[0], 0.0
        falls = slide(down, renewals(rises / c, len(down)), len(down))
        falls[0] = 0.0
        return rises / c, falls / falls.sum(), c

    falls = down / down.sum()
    for _ in range(SWEEPS):
        before = falls
        rises, falls, c = sweep(falls)
        if np.abs(falls - before).sum() <= SETTLED:
            break
    else:
        rises, falls, c = sweep(_falls_by_newton(up, down))
    escape = drift / (moves * c * (np.arange(len(falls)) @ falls))
    if escape < 0.5:
        rises *= (1 - escape) / rises.sum()
    return rises, falls, escape


def _falls_by_newton(up: Array, down: Array) -> Array:
    """Newton's method on the factorization, which rises to the solution from a start at 0.

    Here a rise may be 0, which makes c = 1.
    """
    m, n = len(up), len(down)
    _require_dense(m + n)
    rises, falls = np.zeros(m), np.zeros(n)
    for _ in range(100):
        residual = np.concatenate(
            [up + slide(rises, falls, m) - rises, down + slide(falls, rises, n) - falls]
        )
        jacobian = np.eye(m + n) - np.block(
            [
                [toeplitz(padded(falls[:1], m), padded(falls, m)), hankel(rises, np.zeros(n))],
                [hankel(falls, np.zeros(m)), toeplitz(padded(rises[:1], n), padded(rises, n))],
            ]
        )
        jacobian[m], residual[m] = np.arange(m + n) == m, 0.0  # no fall is 0
        step = np.linalg.solve(jacobian, residual)
        rises, falls = np.maximum(rises + step[:m], 0), np.maximum(falls + step[m:], 0)
        if np.abs(residual).sum() <= SETTLED:
            return falls / falls.sum()
    raise ConvergenceError("The ladder heights did not settle in 100 Newton steps.")


def vacation_delay(falls: Array, vacation: Array) -> Array:
    """The law of the part of the wait that vacations add.

    It is the stationary law of the walk's running minimum since the last restart. A periodic
    queue can have several; this is the one reached when the first customer does not wait.
    """
    n, m = len(vacation), len(falls)
    # After a gap of i slots from emptying to the next arrival, the minimum visits y on average
    # visits[y + i] times, and 0 once more if the vacation was over before that arrival.
    visits = slide(vacation, renewals(falls, n), n)
    missed = np.cumsum(padded(np.concatenate([[0.0], vacation]), m))

    def minima(gaps: Array) -> Array:
        law = slide(visits, gaps, n)
        law[0] += missed @ gaps
        return law

    gaps = falls
    for _ in range(SWEEPS):
        before, gaps = gaps, slide(falls, minima(gaps), m)
        gaps[0] = 0.0
        gaps /= gaps.sum()
        if np.abs(gaps - before).sum() <= SETTLED:
            break
    else:
        _require_dense(m)
        seen = hankel(padded(visits, m), padded(visits[m - 1 :], m))
        seen[:, 0] += missed
        gaps = np.concatenate([[0.0], _long_run(seen[1:] @ hankel(falls)[:, 1:], falls[1:])])
    delay = minima(gaps)
    return delay / delay.sum()


def _long_run(chain: Array, start: Array) -> Array:
    """The stationary law of the closed class that `chain` reaches from the law `start`."""
    reached, new = start > 0, start > 0
    while new.any():
        new = chain[new].any(axis=0) & ~reached
        reached |= new
    law = np.zeros(len(chain))
    law[reached] = stationary(chain[np.ix_(reached, reached)])
    return law


def _require_dense(size: int) -> None:
    if size > LARGEST_DENSE:
        raise ConvergenceError(
            f"These nearly periodic laws need a dense system of {size:,} equations, and the limit "
            f"is {LARGEST_DENSE:,}; count time in longer slots."
        )
