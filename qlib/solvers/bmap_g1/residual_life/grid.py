"""The arrivals on each side of a moment at which the time r is left of a duration.

With E(t) = exp(D(z) t), they are E(r) after it, and E[E(X - r); X > r] before it. Neither depends
on s. So they are tabulated once, as polynomials in r on panels, and Filon's quadrature then
integrates them against exp(-s r) for any s. The grid is ours.

Tables have the shape (node, count, rows, columns), with `filon.ORDER` Gauss nodes a panel.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count, pairwise
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.progress import progress
from qlib.models.scipy_laws import gauss_points
from qlib.numerics import filon, series
from qlib.numerics.chunks import in_chunks
from qlib.numerics.gth import matvec
from qlib.solvers.bmap_g1.arrival_counts import UniformizedBMAP
from qlib.solvers.bmap_g1.residual_life.count_table import FEW_EVENTS, CountTable
from qlib.solvers.bmap_g1.residual_life.propagator import PLACES, Propagator

DEPTH = 35.0  # chances below exp(-35) are lost in rounding
_FIRST_BUMP = 5.0  # events: counts are no sharper at first than they are after so many
_MOST_EVENTS = 1e6  # that narrow panels may span in all: some minutes of work
_SLACK = 1e-9  # a step that is too wide only by rounding is not divided
_NO_AREA = 1e-14  # a share of the survival function's area that is lost in rounding
_NO_KINK = 1e-11  # a step between two panels that is no more than the error of their polynomials


def horizon(bmap: UniformizedBMAP, size: int) -> float:
    """A time by which `size` customers have all but certainly come."""
    events = bmap.events_to_count(size, DEPTH)
    return (events + 9 * events**0.5 + DEPTH) / bmap.rate


class ResidualGrid:
    """Panels over r for the first `size` counts, and the sweeps that fill them.

    `survival` is P(X > r), or any other profile in its place. If `later`, the counts after the
    moment are wanted too, and r stops at their `horizon`. A step in the profile or its slope is
    taken for a kink if it is above `smooth`. A panel spans so many `bumps`: see `_width`.
    """

    def __init__(
        self,
        bmap: UniformizedBMAP,
        survival: filon.PiecewiseLegendre,
        size: int,
        later: bool,
        smooth: float = _NO_KINK,
        bumps: float = 2.0,
    ) -> None:
        self._bmap = bmap
        self._size = size
        self._bumps = bumps
        self._survival = survival.at
        self._pieces = survival.edges
        self._horizon = horizon(bmap, size)
        self._growth = min(0.4, 1.2 / math.sqrt(size * bmap.phases), 1.5 / bmap.phases)
        areas = series.tails(abs(survival.coefficients[:, 0]) * np.diff(survival.edges))
        end = survival.edges[np.count_nonzero(areas > _NO_AREA * areas[0])]
        self._span = min(end, self._horizon)  # the longest time over which arrivals are counted
        if later:
            end = self._span
        # Where the table of counts for the widest panel would not fit, take more panels instead.
        widest = CountTable(bmap, size, self._growth * self._span)
        is_large = widest.elements > limits.MAX_ELEMENTS // 3
        self._widest = math.inf
        if is_large and self._span * bmap.rate < _MOST_EVENTS:
            self._widest = FEW_EVENTS
        corners = np.r_[survival.edges[survival.edges < end], end]
        free = _widths_without_kinks(survival, areas[0], smooth)
        # From each piece on, the profile is a polynomial over any span of this width.
        spans = np.minimum(free, np.diff(survival.edges))
        self._smooth_from = np.minimum.accumulate(spans[::-1])[::-1]
        free = free[: len(corners) - 1]
        if later and end == self._horizon:  # where the cut leaves out nothing
            free[-1] = math.inf

        # Panels narrow towards each kink, where the counts before start afresh, and towards 0.
        edges = [end]
        while (r := edges[-1]) > 0:
            ahead = np.searchsorted(corners, r)
            gaps = corners[ahead:] - r
            widths = np.maximum(free[ahead - 1 :], self._width(gaps))
            width = widths.min(where=gaps < self._horizon, initial=r)
            if later:
                width = min(width, self._width(max(r - self._width(r), 0.0)))
            # Equal panels share their Filon weights, so divide what is left evenly.
            left = corners[ahead - 1]
            panels = math.ceil((r - left) / max(width, 1e-12 * r))
            edges.append(left + (r - left) * (1 - 1 / panels))
        self.edges = np.array(edges[::-1])
        self.r = gauss_points(self.edges[:-1], self.edges[1:])[0]  # (panel, node)
        self._widths = np.diff(self.edges)
        self._longest = self._widths.max() if later else min(self._width(self._span), end)
        self._counts = CountTable(bmap, size, self._longest)
        self._across = Propagator(self._counts, size)
        self.elements = self._counts.elements

    def _width(self, elapsed: Any) -> Any:
        """A span over which counts are polynomials, once they have run for so long.

        They are mixtures of Poisson probabilities, whose bumps are sqrt(events) wide. They are
        also probabilities in a small chain, whose bumps are a fixed share of the time gone by.
        """
        events = elapsed * self._bmap.rate
        widths = self._bumps * np.sqrt(
            np.clip(events, _FIRST_BUMP, (FEW_EVENTS / self._bumps) ** 2)
        )
        return np.maximum(widths, np.minimum(self._growth * events, self._widest)) / self._bmap.rate

    def _steps(self, end: float) -> Array:
        """The edges of panels from 0 to `end`, on each of which E(t) is a polynomial."""
        steps = [0.0]
        while steps[-1] < end:
            steps.append(steps[-1] + self._width(steps[-1]))
        return np.minimum(steps, end)

    def times(self, table: Array, right: Array) -> Array:
        """Each series of a table, times the series `right`."""
        stacked = table.swapaxes(0, 1).reshape(table.shape[1], -1, self._bmap.phases)
        found = series.padded(series.product(stacked, right, self._size), self._size)
        return found.reshape(self._size, len(table), -1, right.shape[-1]).swapaxes(0, 1)

    def counts_after(self, at_edge: Array, panel: int) -> Array:
        """E(r) times some columns at a panel's nodes, from that product `at_edge`, on its left."""
        return self._across.columns(self._widths[panel], at_edge)[:-1]

    def at_edges(self, columns: Array) -> list[Array]:
        """E(r) times the series `columns`, at the left edge of each panel."""
        found = [columns]
        for width in progress(self._widths[:-1], "counting arrivals"):
            found.append(self._across.columns(width, found[-1])[-1].copy())
        return found

    def backwards(self, at_once: Array, source: Array) -> Iterator[Array]:
        """For each panel from the last, a table at its nodes of the series

        at_once(z) survival(r) + source(z) * (the integral over t of E(t) survival(r + t)).
        """
        steps = self._steps(self._longest)
        from_source = CountTable(self._bmap, self._size, self._longest, source)
        integral = 0 * source  # at the right edge of the panel
        for panel in progress(range(len(self.r) - 1, -1, -1), "counting arrivals"):
            r = np.r_[self.edges[panel], self.r[panel]][:, None]
            lengths = self.edges[panel + 1] - r  # the nodes are symmetric, so these are `PLACES`
            cuts = np.minimum(steps[: np.searchsorted(steps, lengths[0, 0]) + 1], lengths)
            t, masses = _gauss_rows(cuts)
            within = from_source.weighted(t, masses * self._survival(r + t))
            table = self._across.rows(self._widths[panel], integral)[::-1].copy()
            table[:, : within.shape[1]] += within
            integral = table[0].copy()
            table[:, : len(at_once)] += self._survival(r[:, :, None, None]) * at_once
            yield table[1:]

    def forwards(self, starts: Array, columns: Array) -> Array:
        """The series of numbers starts(z) `before` columns(z), as `polynomials`.

        With u(t) = starts E(t) columns it is u(0) survival(r) + the integral of u'(t)
        survival(r + t). One sweep over t finds u', so the panels over r may be of any width.
        Where the survival is one polynomial, only the projection of u' on polynomials counts.
        """
        size = self._size
        first = series.padded(series.product(starts, columns, size), size)
        table = (self._survival(self.r) @ filon.TO_LEGENDRE)[..., None] * first.ravel()
        row = series.product(starts, self._bmap.D, size)
        edges = [0.0]
        while (a := edges[-1]) < self._span:
            smooth = self._smooth_from[self._pieces[1:].searchsorted(a, "right")] / 2
            edges.append(min(a + max(smooth, self._width(a)), self._span))
        for a, b in progress(list(pairwise(edges)), "counting arrivals"):
            row, slopes = self._sweep(row, columns, a, b)
            for panel, r in zip(table, self.r[self.r[:, 0] + a < self._pieces[-1]], strict=False):
                panel[:, : slopes.shape[1]] += polynomials(self._moments(r, a, b)) @ slopes
        return table.reshape(-1, size)

    def _moments(self, r: Array, a: float, b: float) -> Array:
        """[r, degree]: the integrals of survival(r + t) against the Legendre polynomials of t."""
        pieces = self._pieces[(r[0] + a < self._pieces) & (self._pieces < r[-1] + b)]
        cuts = np.clip(np.r_[-np.inf, pieces, np.inf] - r[:, None], a, b)
        t, masses = _gauss_rows(cuts)
        basis = legendre.legvander(2 * (t - a) / (b - a) - 1, filon.ORDER - 1)
        return matvec(basis.mT, masses * self._survival(r[:, None] + t))

    def _sweep(self, row: Array, columns: Array, a: float, b: float) -> tuple[Array, Array]:
        """From a `row` at time a: row E(b - a), and the projection of row E(t - a) columns on the
        Legendre polynomials of t between a and b, of shape (degree, count)."""
        steps = max(math.ceil((b - a) / self._width(a) - _SLACK), 1)
        *at_nodes, whole = self._counts.at((b - a) / steps * PLACES)
        ahead = series.product(np.hstack(at_nodes), columns, self._size)
        kernel = np.dstack(
            [ahead.reshape(len(ahead), filon.ORDER, -1).mT, series.padded(whole, len(ahead))]
        )
        size = min(len(row) + steps * len(kernel), self._size)
        length = series.fft_length(size + len(kernel))
        kernel = np.fft.rfft(kernel, length, axis=0)
        projection = np.zeros((filon.ORDER, size))
        for step in range(steps):
            found = np.fft.irfft(np.fft.rfft(row, length, axis=0) @ kernel, length, axis=0)[:size]
            row = found[..., filon.ORDER :]
            basis = legendre.legvander(2 * (step + PLACES[:-1]) / steps - 1, filon.ORDER - 1)
            projection += (basis * filon.PROJECTING / steps).T @ found[:, 0, : filon.ORDER].T
        return row, projection

    def integrals(self, s: Array, *tables: Array) -> Iterator[Array]:
        """For each table of `polynomials`, the integrals of exp(-s r) times it: (s, column)."""
        weights = filon.weights(self.edges, s)
        # Two real products cost half as much as one complex one, and copy no table.
        weights = np.concatenate([weights.real, weights.imag])
        for table in tables:
            found = weights @ table[: weights.shape[1]]
            yield found[: len(s)] + 1j * found[len(s) :]

    def transform(self, table: Array, s: Array, b: Array) -> Array:
        """The sum over the columns k of `integrals` times b**k."""

        def chunk(rows: Array) -> Array:
            powers = series.powers(rows[:, 1], self._size)
            return (next(self.integrals(rows[:, 0], table)) * powers).sum(axis=1)

        return in_chunks(chunk, np.c_[s, b], self.r.size // 4 + self._size)

    @cached_property
    def after(self) -> Array:
        """The counts in a time r."""
        starts = self.at_edges(self._bmap.identity[None])
        return np.concatenate(list(map(self.counts_after, starts, count())))

    @cached_property
    def lasting(self) -> Array:
        """`after`, where the duration is longer than r, as `polynomials`."""
        return polynomials(self.after * self._survival(self.r).reshape(-1, 1, 1, 1))

    @cached_property
    def before(self) -> Array:
        """The counts in the time X - r, where X > r. Integration by parts gives this form."""
        return np.concatenate(list(self.backwards(self._bmap.identity[None], self._bmap.D))[::-1])


def polynomials(table: Array) -> Array:
    """A table over the nodes as Legendre coefficients, with one column for each entry."""
    by_panel = table.reshape(len(table) // filon.ORDER, filon.ORDER, -1)
    return (filon.TO_LEGENDRE.T @ by_panel).reshape(len(table), -1)


def _gauss_rows(cuts: Array) -> list[Array]:
    """For each row of edges, a row of Gauss's nodes between them, and one of their weights."""
    found = gauss_points(cuts[:, :-1].ravel(), cuts[:, 1:].ravel())
    return [x.reshape(len(cuts), -1) for x in found]


def _widths_without_kinks(profile: filon.PiecewiseLegendre, area: float, smooth: float) -> Array:
    """For each right edge: the next panel's width if the polynomial runs on into it, or else 0."""
    widths = np.diff(profile.edges, append=2 * profile.edges[-1])
    past = 0.03 * np.minimum(widths[:-1], widths[1:])
    continued = legendre.legval(1 + 2 * past / widths[:-1], profile.coefficients.T, False)
    gap = abs(continued - profile.at(profile.edges[1:] + past))
    return np.where(gap < smooth * np.minimum(1, area / widths[1:]), widths[1:], 0.0)
