"""How long a tagged customer's server sleeps, tabulated over time so that each s costs little.

This method is ours. Vacations and timeouts run on clocks that the arrivals do not move. So let a
measure mu(dt) on the time t since the system emptied say where the server, if the threshold is not
met by then, lies dormant or starts a vacation. Customer k + 1, who came at t - w, is delayed there
if too few have come since. Given the phase, before and after are independent, so the delay's
density in w is a product of a row and a column:

    g_k(w) = (rate of customer k + 1 at the time t - w, integrated against mu(dt))
             (chance that the threshold is not met within w of that).

g does not depend on s, and the transform wanted is the sum of b**k times its Laplace transform.
One table of nodes x threshold numbers so replaces a table for each pair of counts.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.polynomial import legendre

from qlib.models.base import Array
from qlib.models.durations import Duration
from qlib.numerics import atoms, filon, series
from qlib.numerics.chunks import Function
from qlib.numerics.laplace_inversion import FourierSeries, Smoothness
from qlib.numerics.transforms import transforms
from qlib.solvers.bmap_g1.arrival_counts import UniformizedBMAP, with_arrivals
from qlib.solvers.bmap_g1.residual_life.grid import ResidualGrid, horizon, polynomials

# The error that one panel of a renewal function may add to the wait's distribution function: a
# hundredth of the accuracy stated for smooth durations, and a thousandth of that for the others.
_SMOOTH_ERROR = 1e-10
_KINKED_ERROR = 1e-8
_BUMPS = 7.0  # wider than for a table of counts, as the sum over customers evens their bumps out
_MOST_PANELS = 400  # of a renewal function, each of which may need ten in the table
# For a discrete law. With these, the tests find the wait's transform within 1e-6.
_LATTICE = 1 << 17  # steps up to the horizon
_DAMPING = 7.0  # over that time: the FFT's later periods, each four times as long, leak in by 1e-12
_EVEN_PANELS = 32
_HEAVIEST = 128  # jumps that get an edge of their own
_CONSTANT = np.eye(1, filon.ORDER)  # the Legendre coefficients of 1
_POINTS = np.r_[filon.NODES, -1 + 1e-9, 1]  # a panel's nodes and ends; no transform gives t = 0


class DelayTable:
    """g for one measure mu, of shape (nodes, size).

    The `grid` holds mu as its profile. With `at_once` and `source`, `ResidualGrid.backwards` makes
    of it the row: the counts just before a customer comes.
    """

    def __init__(
        self, bmap: UniformizedBMAP, size: int, grid: ResidualGrid, at_once: Array, source: Array
    ) -> None:
        self._arriving = with_arrivals(bmap.D)
        self._size = size
        self._grid = grid
        self._rows = grid.backwards(at_once, source)
        self.elements = max(grid.elements, grid.r.size * size)

    @cached_property
    def _table(self) -> Array:
        grid = self._grid
        at_most = grid.at_edges(np.ones((self._size, self._arriving.shape[1], 1)))
        table = np.empty((*grid.r.shape, self._size))
        for panel, before in zip(range(len(table))[::-1], self._rows, strict=True):
            # Term n of `after`: at most n come within w. Reversed, it meets the count before.
            after = grid.counts_after(at_most.pop(), panel).mT
            # Add the batches that start with customer k + 1, and take away those that ended before.
            change = before * grid.times(after, self._arriving.mT)[:, ::-1]
            change -= grid.times(before, self._arriving) * after[:, ::-1]
            table[panel] = polynomials(change.sum(axis=(2, 3)).cumsum(axis=1))
        return table.reshape(-1, self._size)

    def transform(self, s: Array, b: Array) -> Array:
        """The sum over k of b**k times the Laplace transform of g_k."""
        return self._grid.transform(self._table, s, b)


def vacation_tables(
    bmap: UniformizedBMAP, size: int, start: Array, law: Duration, most: float
) -> dict[str, DelayTable]:
    """The tables for at most `most` vacations and the dormancy after them; none if too rough.

    If S_j is the end of vacation j, further vacations start by the renewal function, the sum of
    P(S_j <= t) over j < `most`, and the server is dormant with the density P(S_most <= t).
    """
    end = horizon(bmap, size)
    mean = law.mean()
    shape = Smoothness.of([law], [law])
    error = _KINKED_ERROR if shape.kinked else _SMOOTH_ERROR
    filling = size / bmap.mean_rate  # the time to the threshold
    # One more vacation moves the distribution function by about mean / filling. So scaled, the
    # renewal function needs just the accuracy that the inversion aims at.
    scale = min(1.0, mean / min(filling, end / 100)) * _SMOOTH_ERROR / error

    def measure(one: Array, rest: Array, state: str) -> Array:
        """The transform of the function, as a measure, from a vacation's and 1 less that."""
        last = one**most if most < math.inf else 0 * one
        return last if state == "dormant" else (one - last) / rest

    def transform(s: Array, state: str) -> Array:
        one, survival = transforms(law, s)
        return -scale * measure(one, s * survival, state)

    tables = {}
    for state in ("vacation", "dormant"):
        if law.low == law.high:  # a staircase
            steps = np.arange(min(math.ceil(end / mean), most + 1, _MOST_PANELS))
            edges = np.r_[steps * mean, end]
            heights = steps == most if state == "dormant" else np.minimum(steps, most - 1)
            coefficients = heights[:, None] * _CONSTANT
        elif values := atoms.of(law):
            edges, coefficients = _on_lattice(partial(measure, state=state), *values, end)
        else:
            rough = shape._replace(kinked=False, grainy=shape.kinked)  # averaged at its kinks
            inverse = FourierSeries(partial(transform, state=state), 0.0, rough)
            late = 3 * max(filling, mean)
            edges, coefficients = _tabulated(inverse, end, error * filling * scale, late)
            coefficients /= scale
        if len(coefficients) >= _MOST_PANELS:
            return {}
        at_once = 0 * start
        source = start
        if state == "vacation":  # integrate by parts, against the vacations still to start
            coefficients = coefficients[-1].sum() * _CONSTANT - coefficients
            at_once = start
            source = start @ bmap.D
        # Rounding left after the last vacation would stretch the table to the horizon.
        coefficients[abs(coefficients).max(axis=1) < _SMOOTH_ERROR / 10] = 0
        if coefficients.any():
            profile = filon.PiecewiseLegendre(edges, coefficients)
            grid = ResidualGrid(bmap, profile, size, True, 10 * error * size, _BUMPS)
            tables[state] = DelayTable(bmap, size, grid, at_once, source)
    return tables


def _on_lattice(
    measure: Callable[[Array, Array], Array], values: Array, masses: Array, end: float
) -> tuple[Array, Array]:
    """As `_tabulated`, for a discrete law, whose renewal function has too many jumps to invert.

    Each value is shared between its two neighbours on a fine lattice, and the FFT sums the
    vacations there. The heaviest jumps become edges, and the rest are projected between them.
    """
    t = np.linspace(0, end, _LATTICE + 1)
    below, share = np.divmod(values.clip(max=2 * end) / t[1], 1)
    places = np.r_[below, below + 1].astype(int)
    law = np.bincount(places, np.r_[masses * (1 - share), masses * share])
    damping = np.exp(-_DAMPING * np.arange(4 * _LATTICE) / _LATTICE)
    one = np.fft.rfft(series.padded(law, len(damping)) * damping)
    jumps = (np.fft.irfft(measure(one, 1 - one)) / damping)[: len(t)]
    # A late jump matters less, as the threshold has most likely been met by then.
    weight = jumps * damping[: len(t)] ** 2
    edges = np.union1d(t[:: _LATTICE // _EVEN_PANELS], t[weight.argsort()[-_HEAVIEST:]])
    return edges, jumps.sum() * _CONSTANT - filon.projected(t, jumps, edges).coefficients


def _tabulated(function: Function, end: float, error: float, late: float) -> tuple[Array, Array]:
    """The edges and Legendre coefficients of a function on (0, end].

    The worst panels are halved until none is off by more than `error` in area. After the time
    `late` the allowance grows with the square of the time, as does the area of a renewal function.
    """
    edges = np.array([0.0, end])
    values = np.empty((1, len(_POINTS)))
    new = np.array([True])
    while True:
        widths = np.diff(edges)
        t = edges[:-1][new, None] + widths[new, None] * (1 + _POINTS) / 2
        values[new] = function(t.ravel()).reshape(t.shape)
        coefficients = values[:, :-2] @ filon.TO_LEGENDRE
        # A panel has no nodes in the hundredth next to each end, so it is checked there too.
        at_ends = legendre.legval(_POINTS[-2:], coefficients.T) - values[:, -2:]
        errors = abs(np.c_[coefficients[:, -2:], at_ends / 100]).max(axis=1) * widths
        errors /= np.maximum(edges[:-1] / late, 1) ** 2
        worst = errors > max(error, errors.max() / 4)
        if not worst.any() or len(errors) >= _MOST_PANELS:
            return edges, coefficients
        edges = np.sort(np.r_[edges, (edges[:-1] + widths / 2)[worst]])
        values = values.repeat(1 + worst, axis=0)
        new = worst.repeat(1 + worst)
