"""The arrivals that find room during one duration X, each discounted over the rest of it.

Wanted is the sum over them of exp(-s (residual life of X)) b**(customers ahead), with b the
transform of a service. Both routes to it are ours.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.durations import Duration
from qlib.numerics import filon, series
from qlib.numerics.chunks import in_chunks
from qlib.numerics.transforms import transforms
from qlib.numerics.uniformization import effective_end, mixed_poisson, right_truncation_point
from qlib.solvers.bmap_g1.arrival_counts import NEGLIGIBLE, UniformizedBMAP, too_many_events
from qlib.solvers.bmap_g1.residual_life.grid import ResidualGrid

_FLOOR = 1e-17  # weights below the rounding of their sum
_BUMPS = 4.0  # to a panel: wider than for single counts, since only their sum is wanted
_BLOCK = 8  # terms of a recurrence that one small matrix solves
_MANY_EVENTS = 1000  # in a duration: beyond them, the table is the cheaper route

Transform = Callable[[Array, Array], Array]  # of s and b


def accepted_arrivals(bmap: UniformizedBMAP, law: Duration, starts: Array, room: int) -> Transform:
    """The sum, given how many are waiting as the duration `starts`, of shape (count, 1, m).

    It is tabulated over the residual life if that pays, and otherwise follows each event.
    """
    events = effective_end(law, 1, _FLOOR) * bmap.rate
    # Places that one duration cannot fill need no table.
    room = min(room, len(starts) + right_truncation_point(events, _FLOOR) * len(bmap.batch_tails))
    terms = bmap.events_to_count(room, 45.0)
    if not bmap.is_poisson and min(terms, events) > _MANY_EVENTS:
        grid = ResidualGrid(bmap, filon.survival(law), room, later=False, bumps=_BUMPS)
        if max(grid.elements, grid.r.size * room) <= limits.MAX_ELEMENTS:
            return partial(grid.transform, grid.forwards(starts, bmap.batch_tail_rates))

    most = math.ceil(min(terms, limits.MAX_EVENTS))
    masses = mixed_poisson(law, bmap.rate, 9 * most, 1, _FLOOR).masses
    if most < min(terms, len(masses)):
        raise too_many_events(law)
    most = min(most, len(masses))
    masses = series.padded(masses, max(len(masses), most + 1))
    K, arriving = (
        series.trimmed(x, NEGLIGIBLE * x[min(1, len(x) - 1) :].max())[:room].mT
        for x in (bmap.K, bmap.batch_tail_rates / bmap.rate)
    )

    def by_event(rows: Array) -> Array:
        s, b, transform = rows.T
        weights = _discounted_events(masses, most, 1 - s / bmap.rate, transform)
        counts = weights[:, :room, None]  # [s, earlier arrivals, first phase]
        if not bmap.is_poisson:
            multiply = partial(series.product, size=room)
            counts = series.mixture(weights, K, arriving, multiply)[:, :, 0].swapaxes(0, 1)
        reach = counts.shape[1]
        powers = series.powers(b, reach)[:, :, None]
        fitting = (counts * powers).cumsum(axis=1)[:, ::-1]  # [n]: all but the last n counts
        # From the first `roomy` starts everyone fits, and from each later one a customer fewer.
        roomy = room - reach
        tight = starts[roomy:, 0] * powers[:, : len(starts[roomy:])]
        found = b**roomy * (tight * fitting[:, : tight.shape[1]]).sum(axis=(1, 2))
        if roomy:
            found += (series.evaluate(starts[:roomy, 0], b) * fitting[:, 0]).sum(axis=1)
        return found

    width = most * bmap.batch_tail_rates.size + math.isqrt(starts.size)
    return lambda s, b: in_chunks(by_event, np.c_[s, b, transforms(law, s)[0]], width)


def _discounted_events(masses: Array, terms: int, ratio: Array, transform: Array) -> Array:
    """E[exp(-s (time left after event l + 1)); it occurs], for l < terms and ratio = 1 - s / rate.

    These obey x[l - 1] = masses[l] + ratio x[l], with x[-1] the duration's own transform. Forwards,
    errors grow by 1 / ratio a step, so it runs that way only if they grow less than a hundredfold.
    Otherwise it runs backwards from 9 * terms, where the start is forgotten by 0.01**8.
    """
    out = np.empty((len(ratio), terms), dtype=complex)
    forward = abs(ratio) > 0.01 ** (1 / terms)
    inverse = 1 / ratio[forward, None]
    sources = (transform[forward, None] * np.eye(1, terms) - masses[:terms]) * inverse
    out[forward] = _linear_recurrence(sources, inverse)
    ratio = ratio[~forward, None]
    sources = 0 * ratio + masses[terms:0:-1]
    sources[:, 0] = series.evaluate(masses[terms:], ratio[:, 0])
    out[~forward] = _linear_recurrence(sources, ratio)[:, ::-1]
    return out


def _linear_recurrence(terms: Array, factor: Array) -> Array:
    """x[l] = terms[l] + factor x[l - 1] along each row, a block of `_BLOCK` terms at a time."""
    rows, length = terms.shape
    count = math.ceil(length / _BLOCK)
    powers = series.powers(factor[:, 0], _BLOCK + 1)
    steps = np.arange(_BLOCK)
    blocks = series.padded(terms.T, count * _BLOCK).T.reshape(rows, count, _BLOCK)
    blocks = blocks @ np.triu(powers[:, steps - steps[:, None]])
    if count > 1:  # the ends of the blocks obey the same recurrence
        ends = _linear_recurrence(blocks[:, :-1, -1], powers[:, -1:])
        blocks[:, 1:] += ends[:, :, None] * powers[:, None, 1:]
    return blocks.reshape(rows, count * _BLOCK)[:, :length]
