"""The time that the server sleeps on, as the server sees it and as a tagged customer does.

Below the threshold, a customer's wait depends on those who come after it. So beside the arrival
process runs a tagged copy of it. Each arrival adds to the copy, with the weight of the services
ahead of it, and from then on that weight is discounted at rate s. The pair has the rates

    Q(z) = [[D(b z), C(z)],      with b the transform of a service, and
            [0, D(z) - s]]       C(z) the sum of D_k z**k (1 + b + ... + b**(k - 1)).

`Stages.follow` treats the pair as it treats any arrival process. Since exp(-s T) is 1 less s times
the discounted time within T, sleep adds -s times the copy's time asleep to the wait's transform.
For the server's own idle period, the process D(z) - s runs alone. This method is ours.

Here s and b are stacks of square matrices: 1 x 1 for complex points, or one triangular matrix
that stands for a power series in s, whose coefficients give the moments.
"""

import math
from functools import cached_property, partial

import numpy as np
from scipy.linalg import toeplitz

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.durations import Duration
from qlib.models.errors import ConvergenceError
from qlib.numerics import filon, series
from qlib.numerics.chunks import in_chunks
from qlib.numerics.transforms import moment_series, transforms
from qlib.numerics.uniformization import effective_end, right_truncation_point
from qlib.solvers.bmap_g1.arrival_counts import NEGLIGIBLE, with_arrivals
from qlib.solvers.bmap_g1.idle.delay_table import DelayTable, vacation_tables
from qlib.solvers.bmap_g1.idle.stages import Kernel, Occupation
from qlib.solvers.bmap_g1.regeneration import SteadyState
from qlib.solvers.bmap_g1.residual_life.discounted_counts import DiscountedCounts, too_much
from qlib.solvers.bmap_g1.residual_life.grid import ResidualGrid

_UNLIKELY = 1e-14  # counts this rare are lost in the rounding of a transform
_FEW_ARRIVALS = 64  # in a vacation: beyond them, a table for each pair of counts is the slower way
_MANY_PAIRS = 250_000  # pairs of counts and phases, times panels: the same, for inversion alone
_FEW_PANELS = 16  # the fewest that such a table has, however simple the law
_MOST_SYLVESTER = 1_000_000  # numbers in Parlett's equations for one s: some 30 ms of work


class DiscountedSleep:
    """The idle period of the process D(z) - s. Its methods give an `Occupation` summed over the
    numbers present and the phases, in which `vacations` is the time spent on them."""

    def __init__(self, state: SteadyState) -> None:
        self._state = state
        self._stages = state.stages
        self._timed = state.stages.timed
        self._start = state.phase_at_emptying
        # The last term only keeps the row sums, by which long vacations check their rounding.
        self._D = series.capped(state.bmap.D, state.stages.threshold + 1)

    def _rates(self, s: Array, b: Array) -> Array:
        """The series of the process, of shape (count, point, states, states)."""
        rates = _kron(np.eye(s.shape[-1]) + 0 * s[None], self._D)
        rates[:1] -= _kron(s[None], self._state.bmap.identity[None])
        return rates

    def _follow(self, rates: Array, kernels: dict[str, Kernel], terms: int) -> Occupation:
        """For each part, the sums over the last `terms` blocks of phases: (point or term,)."""
        m = self._state.bmap.phases
        start = 0 * rates[:1, ..., :1, :]
        start[..., :m] = self._start
        found = self._stages.follow(start, rates, np.linalg.inv(-rates[0]), kernels)
        return Occupation(*(x.sum(axis=0)[..., -terms * m :].reshape(-1, m).sum(1) for x in found))

    def expansion(self, terms: int) -> Occupation:
        """As series in -s, each time already multiplied by -s."""
        bmap = self._state.bmap
        # A time is multiplied by -s, so its last term is needed only to end a keep-alive.
        known = terms - ("keep_alive" not in self._timed)
        b = toeplitz(np.eye(known)[0], self._service_series(known))
        rates = self._rates(-np.eye(known, k=1)[None], b[None])[:, 0]
        identity = np.eye(rates.shape[-1])[None]
        step = series.add(rates / bmap.rate, identity)

        def kernel(law: Duration, size: int) -> Kernel:
            # An arrival cuts a keep-alive short, so that its own moments need not exist.
            order = max(math.ceil(min(terms, law.tail_index)) - 1, 1)
            weights = bmap.weights(law, order, NEGLIGIBLE**2, size)
            multiply = partial(series.capped_product, size=size + 1)
            found = weights.power_sums(
                0, series.capped(step, size + 1), identity, multiply, bmap.row_sums
            )[:size]
            time = found[:, 1] / bmap.rate
            # I - counts[0] would cancel in light traffic; this equal product does not.
            return Kernel(found[:, 0], time, partial(np.linalg.inv, -time[0] @ rates[0]))

        found = self._follow(rates, {name: kernel(*x) for name, x in self._timed.items()}, known)
        shifted = np.eye(known, terms, 1)  # times -s
        longer = moment_series(self._stages.vacation, terms)[1:]
        return found._replace(
            ready=found.ready @ shifted,
            falls_asleep=series.padded(found.falls_asleep, terms),
            vacations=np.convolve(found.vacations, longer)[:known] @ shifted,
            dormant=found.dormant @ shifted,
        )

    def _service_series(self, terms: int) -> Array:
        return np.zeros(terms)

    def at(self, s: Array, b: Array) -> Occupation:
        """At complex points, each time already multiplied by -s; b is a service's transform."""

        def chunk(rows: Array) -> Array:
            s, b = rows.T
            rates = self._rates(s[:, None, None], b[:, None, None])
            kernels = {name: self._kernel(x, s, b, rates) for name, x in self._counts.items()}
            return np.array(self._follow(rates, kernels, 1)).T

        width = 4 * self._stages.threshold * self._state.bmap.phases**2
        width += sum(counts.numbers_per_point for counts in self._counts.values())
        found = Occupation(*in_chunks(chunk, np.c_[s, b] + 0j, width).T)
        return found._replace(
            ready=-s * found.ready,
            vacations=found.vacations * self._one_vacation(s),
            dormant=-s * found.dormant,
        )

    def _one_vacation(self, s: Array) -> Array:
        """-s times the discounted time in a vacation."""
        return -s * transforms(self._stages.vacation, s)[1] if self._stages.vacation else 0 * s

    def _kernel(self, counts: DiscountedCounts, s: Array, b: Array, rates: Array) -> Kernel:
        return counts.alone(s, rates)

    def _likely(self, name: str) -> int:
        """The number of counts in a stage that are not too rare to matter."""
        size = self._timed[name][1]
        weights = self._state.kernels[name].counts.sum(axis=(1, 2))
        # A timeout also needs the time at each count, which those who pass it spend too.
        rarer = series.tails(weights if self._stages.timeout else weights[:size])[:size]
        return int(np.count_nonzero(rarer > _UNLIKELY * weights[1:].sum())) or 1

    @cached_property
    def _counts(self) -> dict[str, DiscountedCounts]:
        state = self._state
        return {
            name: DiscountedCounts(state.bmap, law, self._likely(name), state.kernels[name])
            for name, (law, _) in self._timed.items()
        }


class TaggedCustomer(DiscountedSleep):
    """What sleep adds to the transforms of the waits in one cycle, before any setup.

    A customer's share runs from the end of its own vacation, or from its arrival at a dormant
    server, until the server wakes.
    """

    def __init__(self, state: SteadyState) -> None:
        super().__init__(state)
        # Nobody waits through a keep-alive, so the pair starts when the server falls asleep.
        self._timed = {name: x for name, x in self._timed.items() if name != "keep_alive"}
        self._start = state.cycle.falls_asleep[0]
        self._many = "vacation" in self._timed and self._likely("vacation") > _FEW_ARRIVALS

    def moments(self, terms: int) -> Array:
        """As a series in -s."""
        found = self.expansion(terms)
        return found.vacations + found.dormant

    def transform(self, s: Array, b: Array, to_invert: bool) -> Array:
        """At complex points, where b is the transform of a service.

        With many arrivals in a vacation, tables over time are far quicker but a little less
        accurate. So they serve for inversion, and where the pair of processes is too large.
        """
        if not (self._stages.timeout or (to_invert and self._tables)):
            try:
                found = self.at(s, b)
                return found.vacations + found.dormant
            except ConvergenceError:
                if not self._tables:
                    raise
        total = 0 * s
        for name, table in self._tables.items():
            total += table.transform(s, b) * (self._one_vacation(s) if name == "vacation" else -s)
        return total

    @cached_property
    def _tables(self) -> dict[str, DelayTable]:
        """Tables over time, where they are the better way."""
        bmap = self._state.bmap
        stages = self._stages
        size = stages.threshold
        start = self._start[None]

        def within(law: Duration, at_once: Array, source: Array) -> DelayTable:
            grid = ResidualGrid(bmap, filon.survival(law), size, later=True)
            return DelayTable(bmap, size, grid, at_once, source)

        tables = {}
        if stages.timeout:  # the time from the first batch on, less that in the vacation
            empty = start @ bmap.time_to_arrival
            tables = {"dormant": within(stages.timeout, empty, empty @ with_arrivals(bmap.D))}
            if stages.vacation:
                tables["less"] = within(stages.vacation, 0 * start, -start)
        elif stages.vacation:
            panels = max(len(filon.survival(stages.vacation).edges), _FEW_PANELS)
            if self._many or panels * (self._likely("vacation") * bmap.phases) ** 2 > _MANY_PAIRS:
                tables = vacation_tables(bmap, size, start, stages.vacation, stages.max_vacations)
        if sum(table.elements for table in tables.values()) > limits.MAX_ELEMENTS:
            if stages.timeout:
                raise too_much(stages.timeout, size)
            return {}
        return tables

    def _rates(self, s: Array, b: Array) -> Array:
        D = self._state.bmap.D if self._many and s.dtype == complex else self._D
        powers = np.eye(s.shape[-1]) + np.zeros((len(D), *b.shape), b.dtype)
        for k in range(1, len(D)):
            powers[k] = powers[k - 1] @ b
        half = s.shape[-1] * D.shape[-1]
        rates = np.zeros((len(D), len(s), 2 * half, 2 * half), b.dtype)
        rates[..., :half, :half] = _kron(powers, D)
        rates[..., :half, half:] = _kron(powers.cumsum(axis=0) - powers, D)
        rates[..., half:, half:] = _kron(powers[:1], D)
        rates[:1, :, half:, half:] -= _kron(s[None], self._state.bmap.identity[None])
        return rates

    def _service_series(self, terms: int) -> Array:
        return moment_series(self._state.queue.service, terms)

    def _kernel(self, counts: DiscountedCounts, s: Array, b: Array, rates: Array) -> Kernel:
        return counts.pair(s, b, rates, whole=self._many)

    @cached_property
    def _counts(self) -> dict[str, DiscountedCounts]:
        if not self._many:
            return super()._counts
        # Parlett's equation needs the whole series of the vacation, beyond the threshold too.
        bmap = self._state.bmap
        law = self._timed["vacation"][0]
        events = right_truncation_point(bmap.rate * effective_end(law, 0, _UNLIKELY), _UNLIKELY)
        size = events * len(bmap.batch_tails) + 1
        if size * max(bmap.phases**4, 100) > _MOST_SYLVESTER:
            raise too_much(law, self._likely("vacation"))
        plain = self._state.kernels["vacation"]._replace(counts=bmap.counts(law, size + 1)[0])
        return {"vacation": DiscountedCounts(bmap, law, size, plain)}


def _kron(scalars: Array, blocks: Array) -> Array:
    """Kronecker products of (count, point, q, q) with (count, m, m)."""
    found = scalars[:, :, :, None, :, None] * blocks[:, None, None, :, None, :]
    return found.reshape(*found.shape[:2], *[found.shape[2] * found.shape[3]] * 2)
