"""Waiting and sojourn times.

An arrival waits out the service, setup or vacation under way, then any setup still to come, and
then the services ahead of it. That is the workload that it finds, from `pollaczek_khinchine` or,
where a capacity shows, from `finite_buffer`. Below the threshold it also waits for more customers,
which `TaggedCustomer` adds. So

    throughput E[exp(-s W)] = workload_transform(s) + cycle_rate tagged(s) setup(s).

Moments come from the same sum as a power series in s, which for M/G/1 is Takács's recursion.
Neither uses the mean size, so Little's law is a real check.

References
----------
L. Takács, "A single-server queue with Poisson input", Operations Research 10(3), 388-394, 1962.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from qlib.models.base import Array
from qlib.models.durations import Deterministic, Duration
from qlib.numerics import atoms, series
from qlib.numerics.chunks import in_chunks
from qlib.numerics.transforms import moment_series, transforms
from qlib.solvers.bmap_g1.arrival_counts import NEGLIGIBLE
from qlib.solvers.bmap_g1.constant_service import busy_waits
from qlib.solvers.bmap_g1.finite_buffer import FiniteBuffer
from qlib.solvers.bmap_g1.idle import support
from qlib.solvers.bmap_g1.idle.stages import BEFORE_SETUP
from qlib.solvers.bmap_g1.idle.tagged_customer import TaggedCustomer
from qlib.solvers.bmap_g1.pollaczek_khinchine import workload_transform
from qlib.solvers.bmap_g1.regeneration import SteadyState
from qlib.solvers.bmap_g1.times import QueueTime, delayed

# As shares of Re s: within the first of a removable point, three digits would cancel. The circle
# of 12 points around it is far enough out not to, and errs by 0.05**12.
_NEAR = 1e-3
_CIRCLE = 0.05 * np.exp(2j * np.pi * np.arange(12) / 12)
_CANCELLED = 1e-6  # a wait this much shorter than a service is lost in a sojourn's error


class Wait(QueueTime):
    """From an accepted customer's arrival until its service starts, or ends if `served`."""

    def __init__(self, state: SteadyState, served: bool) -> None:
        super().__init__(state)
        self._served = served
        self._setup = state.stages.setup
        self._timers = [state.stages.timeout] if state.stages.timeout else []
        self._tagged = TaggedCustomer(state) if state.stages.threshold > 1 else None
        self.smallest, self.largest = support.of_wait(state, served)

    def _parts(self, terms: int) -> dict[str, Array]:
        """For each state of the server, its arrivals' part of E[exp(t W)] in powers of t."""
        state = self._state
        # With room for one, nobody waits for a service, whose moments need not exist.
        service = moment_series(None if state.queue.capacity == 1 else self._service, terms)
        found = {}
        for name, table in state.arrival_moments(terms - 1).items():
            found[name] = total = np.zeros(terms)
            for j, row in enumerate(table):
                total[j:] += series.compose(row, service[: terms - j])
        if self._tagged:
            found["dormant"] += state.cycle_rate * self._tagged.moments(terms)
        for name in found.keys() & BEFORE_SETUP if self._setup else ():
            found[name] = series.scalar_product(found[name], moment_series(self._setup, terms))
        return found

    def _moment(self, k: int) -> float:
        if not self._state.has_moment(k) or (self._served and k >= self._service.tail_index):
            return math.inf
        total = series.add(*self._parts(k + 1).values())
        if self._served:
            total = series.scalar_product(total, moment_series(self._service, k + 1))
        return total[k] / total[0] * float(math.factorial(k))

    def var(self) -> float:
        """The variance."""
        state = self._state
        service = self._service
        if not isinstance(state, FiniteBuffer) or self.moment(2) >= 1.001 * self.mean() ** 2:
            return super().var()
        # In a long full queue everyone waits about as long, so sum about the mean instead.
        centre = self.mean() - self._served * service.mean()
        parts = self._parts(3)
        total = 0.0
        if parts.pop("busy", None) is not None:
            rate, residual, half_square = state.by_position(2)["busy"]
            k = np.arange(len(rate))
            gap = k * service.mean() - centre
            total = (2 * (half_square + residual * gap) + rate * (gap**2 + k * service.var())).sum()
        total += series.add(*parts.values()) @ [centre**2, -2 * centre, 2]
        return max(float(total) / state.throughput, 0.0) + self._served * service.var()

    def _scale(self) -> float:
        """The mean by Little's law, which costs far less than `_moment` at a high threshold."""
        service = self._service.mean()
        mean = self._state.mean_size / self._state.throughput - (not self._served) * service
        return mean if _CANCELLED * service < mean < math.inf else super()._scale()

    def _lst_to_invert(self, s: Array) -> Array:
        return self._lst(s, to_invert=True)

    def _lst(self, s: Array, to_invert: bool = False) -> Array:
        state = self._state
        values = s = s.astype(complex)
        near = np.zeros(len(s), dtype=bool)
        if isinstance(state, FiniteBuffer) and state.is_felt(s):
            workload: Callable[..., Array] = state.workload_transform
        else:
            workload = partial(workload_transform, state)
            for point in state.removable_points:
                near |= abs(s - point) < _NEAR * s.real

        def transform(s: Array) -> Array:
            parts = {name: transforms(law, s) for name, law in state.laws.items()}
            b = parts["busy"][0]
            rate = workload(s, parts)
            if self._tagged and state.idle.falls_asleep.sum() > NEGLIGIBLE * state.throughput:
                setup = parts["setup"][0] if self._setup else 1.0
                rate += state.cycle_rate * self._tagged.transform(s, b, to_invert) * setup
            return rate / state.throughput * (b if self._served else 1.0)

        # Near a point where the formula is 0 / 0, take its mean over a circle.
        circles = s[near, None] + s[near, None].real * _CIRCLE
        width = max(len(state.bmap.D), state.stages.threshold) + 4 * state.bmap.phases**2
        found = in_chunks(transform, np.r_[circles.ravel(), s[~near]], width)
        values[near] = found[: circles.size].reshape(circles.shape).mean(axis=1)
        values[~near] = found[circles.size :]
        return values

    @cached_property
    def _fixed(self) -> list[tuple[float, Duration | None, Array]]:
        """`support.fixed_waits`, as chances of each number of services."""
        throughput = self._state.throughput
        return [
            (delay, setup, np.r_[[0.0] * self._served, series.trimmed(x / throughput, NEGLIGIBLE)])
            for delay, setup, x in support.fixed_waits(self._state)
        ]

    def _chance_of_zero(self) -> float:
        def instant(law: Duration | None) -> Array:
            places, masses = atoms.of(law) or (np.ones(1), np.ones(1))
            return masses[:1] * (places[0] == 0)

        return sum(
            (instant(setup) * series.evaluate(chances, instant(self._service)))[0]
            for delay, setup, chances in self._fixed
            if not delay
        )

    def _find_singular_parts(self) -> list[atoms.SingularPart]:
        state = self._state
        parts = []
        for delay, setup, chances in self._fixed:
            # A setup of 0 says that the services start away from 0, as after any setup.
            setup = setup or (Deterministic(0) if delay else None)
            found = atoms.singular_parts(chances, self._service, setup)
            parts += delayed(found, (np.array([delay]), np.ones(1))) if delay else found
        constant = isinstance(self._service, Deterministic)
        if constant and isinstance(state, FiniteBuffer) and state.has_sharp_top:
            parts.append(busy_waits(state, self._served))
        return parts
