"""The stationary law of a finite Markov chain of M/G/1 type, without subtracting.

The chain has the levels 0 to `capacity` - 1, each with m phases. From level 0 it moves to level k
by `first`[k], and from level n > 0 to level n - 1 + k by `service`[k]; what would pass the top
lands there. Both are series of shape (terms, m, m).

References
----------
W. K. Grassmann and D. P. Heyman, "Equilibrium distribution of block-structured Markov chains with
repeating rows", Journal of Applied Probability 27(3), 557-576, 1990.
"""

import math

import numpy as np

from qlib.models import markov
from qlib.models.base import Array
from qlib.models.progress import progress
from qlib.numerics import series
from qlib.numerics.gth import occupation_times
from qlib.solvers.bmap_g1.arrival_counts import LAST_FLOOR, steps_to_mix
from qlib.solvers.bmap_g1.g_matrix import ramaswami_sums

# Stands in for a chance of rising that underflows, or that lies below the weights' floor. The
# probabilities above it are then tiny, so the floor is lowered until only underflow is left.
_LEAST_RISE = 1e-290
_RUN = 32  # levels between two looks at the whole row; more if it is long
_SETTLED = 1e-14  # rows that differ by no more than rounding will not change again


def by_censoring(first: Array, service: Array, capacity: int) -> tuple[Array, Array]:
    """Relative probabilities, of shape (capacity, 1, m), and the law of the phase at level 0.

    Watched only at levels n and above, the chain leaves level n as `row` says, with the blocks
    laid side by side. It falls one level at a time, so removing that level changes only the row
    of the next. The cost is the number of levels times the length of `service`.
    """
    m = service.shape[1]
    row, rising = (_side_by_side(series.padded(x, max(len(x), 2))) for x in (first, service[1:]))
    earlier = row
    visits = np.empty((capacity - 1, m, m))  # [n]: to level n, for each visit to level n + 1
    run = _RUN * (1 + math.isqrt(len(first)) // 16)
    for start in progress(range(0, capacity - 1, run), "the levels of the queue"):
        # A run of levels only rescales the far end of a long row, so its sums stand in for it.
        row, far = np.hsplit(row, [rising.shape[1] + run * m])
        if far.size:
            sums = far.sum(axis=1).clip(math.ulp(0.0))
            row = np.hstack([row, np.diag(sums)])
        for level in range(start, min(start + run, capacity - 1)):
            visits[level], row = _without_level(row, service[0], rising)
        if far.size:
            row = np.hstack([row[:, :-m], row[:, -m:] @ (far / sums[:, None])])
        # What lands at the top or above is all alike, which keeps a heavy tail's rows short.
        row, rising, earlier = (
            _side_by_side(series.capped(x.reshape(m, -1, m).swapaxes(0, 1), capacity - level))
            for x in (row, rising, earlier)
        )
        if row.shape == earlier.shape and np.allclose(earlier, row, _SETTLED, LAST_FLOOR):
            visits[level:] = visits[level]
            break
        earlier = row

    # Directions and sizes are kept apart, as the sizes may span more than floating point does.
    phases = np.empty((capacity, m))
    phases[:] = phase = markov.stationary(row.reshape(m, -1, m).sum(axis=1))
    ratios = visits[:, 0, 0].copy()  # of each level's probability to the next one's
    for level in reversed(range(capacity - 1) if m > 1 else ()):
        lower = phase.dot(visits[level])
        ratios[level] = size = lower.sum()
        phases[level] = phase = lower / size if size else phase
    ratios = np.maximum(ratios, math.ulp(0.0))
    peak = np.append(series.tails(np.log(ratios)), 0.0).argmax()
    sizes = np.r_[ratios[:peak][::-1].cumprod()[::-1], 1, (1 / ratios[peak:]).cumprod()]
    return (sizes[:, None] * phases)[:, None], phases[:1]


def _without_level(row: Array, falling: Array, rising: Array) -> tuple[Array, Array]:
    """The visits to a level with this `row`, for each visit to the next; and the next one's row."""
    m = len(row)
    above = row[:, m:]
    exits = above.sum(axis=1)
    if exits.min() < _LEAST_RISE:
        above = above + np.eye(*above.shape) * np.maximum(_LEAST_RISE - exits, 0.0)[:, None]
        exits = above.sum(axis=1)
    visits = falling / exits if m == 1 else falling @ occupation_times(row[:, :m], exits)
    row = np.zeros((m, max(above.shape[1], rising.shape[1])))
    row[:, : above.shape[1]] = visits.dot(above)
    row[:, : rising.shape[1]] += rising
    return visits, row


def by_ramaswami(first: Array, service: Array, capacity: int, G: Array) -> tuple[Array, Array]:
    """As `by_censoring`, at a cost that is nearly linear however long `service` is.

    The way down from near the top forgets its phase, so the lower levels cannot tell that there
    is a top, and Ramaswami's recursion gives them. The flow out of them then stands in for all
    of them, as level 0 of a short chain of the upper levels. This splice is ours.
    """
    lower = capacity - 16 * steps_to_mix(G)  # twice the levels that forget all but 1e-24
    if lower < 2:
        return by_censoring(first, service, capacity)
    lower = int(lower)
    first_sums = ramaswami_sums(series.padded(first, len(first) + 1), G)
    phase = markov.stationary(first[0] + first_sums[0] @ G)[None]
    sums = ramaswami_sums(service, G)
    fundamental = occupation_times(sums[0], service[0].sum(axis=1))
    rest = series.padded(series.renewal(phase @ first_sums, sums, fundamental, lower), lower)
    below = np.concatenate([phase[None], rest[:-1]])
    moved = series.add(phase @ first, series.capped_product(rest[:-1], service, capacity + 1))
    leaving = series.padded(moved, capacity + 1)[lower - 1 :]
    leaving[0] = 0.0
    flow = max(leaving.sum(), _LEAST_RISE)
    upper, _ = by_censoring(leaving.repeat(len(G), axis=1) / flow, service, capacity - lower + 1)
    return np.concatenate([below, upper[1:] * flow / upper[0].sum()]), phase


def _side_by_side(blocks: Array) -> Array:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)
