"""The steady state with a capacity: the BMAP/G/1/K queue.

`censoring` solves the chain of the numbers left by departures. Each service, setup and vacation
then adds its mean time at each count to the shares of time (semi-regeneration), and the loss is
the part of the arrivals that those shares leave no room for. No step subtracts, so a tiny loss
keeps its digits.

References
----------
C. Blondia, "The N/G/1 finite capacity queue", Stochastic Models 5(2), 273-294, 1989.
"""

import math
from functools import cached_property, partial

import numpy as np

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.errors import ModelError
from qlib.models.queues import Queue
from qlib.numerics import series
from qlib.numerics.transforms import transforms
from qlib.solvers.bmap_g1.arrival_counts import FIRST_FLOOR, LAST_FLOOR, NEGLIGIBLE, lower_floor
from qlib.solvers.bmap_g1.censoring import by_censoring, by_ramaswami
from qlib.solvers.bmap_g1.idle.stages import BEFORE_SETUP, Stages
from qlib.solvers.bmap_g1.regeneration import SteadyState, Transforms
from qlib.solvers.bmap_g1.residual_life.accepted_arrivals import Transform, accepted_arrivals

_LONG_SERIES = 2000  # terms of A(z) from which censoring every level is the slower way
_LARGE = 2000  # places: a smaller buffer's transform is quick even state by state
_ROUNDING = 1e-15  # what a transform may be off by, before a load near 1 magnifies it
_SHARP = 100  # a ratio of times that takes a Fourier series thousands of terms
_OFTEN = 1e-10  # a share of the customers that a distribution function must resolve
_RARELY = 1e-14  # a share of the customers that no distribution function could show


class FiniteBuffer(SteadyState):
    """The steady state of a queue with a capacity.

    Attributes
    ----------
    present : (capacity + 1, m)
        The share of time with each number present and phase.
    departures : (capacity,)
        The law of the number left by a departure.
    waiting
        For each state that has room for arrivals: the series of those waiting as it begins, in a
        unit of time, and the room.
    """

    def __init__(self, queue: Queue, stages: Stages) -> None:
        super().__init__(queue, stages)
        assert queue.capacity is not None
        self.capacity = queue.capacity
        bmap = self.bmap
        most = limits.MAX_ELEMENTS // bmap.phases**2 - 1
        if self.capacity > most:
            raise ModelError(
                f"capacity={self.capacity} is above the limit for {bmap.phases} arrival phases; "
                f"give at most {most:,} or None, or use simulate."
            )
        self._arrivals: dict[tuple[str, int], Transform] = {}
        # For a small Poisson queue, every weight at once costs less than a second pass.
        self._solve(LAST_FLOOR if bmap.is_poisson and self.capacity < 5000 else FIRST_FLOOR)

    def refine(self) -> None:
        """Give the tiniest probabilities their digits, which no distribution of a time needs."""
        while lower := lower_floor(self._floor, self.present[self.departures.argmax() :].sum(1)):
            self._solve(lower)

    @property
    def loss_probability(self) -> float:
        """The share of the customers who are turned away."""
        self.refine()
        return self._loss()

    def _loss(self) -> float:
        """A customer is lost if those present and those before it in its batch fill the queue."""
        beyond = series.tails(self.bmap.batch_tail_rates)[: self.capacity + 1, :, 0]
        lost = (self.present[::-1][: len(beyond)] * beyond).sum()
        return min(float(lost) / self.queue.arrivals.mean_rate, 1.0)

    def _solve(self, floor: float) -> None:
        bmap = self.bmap
        size = self.capacity + 1
        multiply = partial(series.capped_product, size=size)
        counts = {state: bmap.counts(law, size, floor) for state, law in self.laws.items()}
        at_end = {state: found[0] for state, found in counts.items()}
        D = series.capped(bmap.D, size)
        idle = self._follow_policy(floor, counts)
        begun = self.stages.at_first_service(idle, D, at_end, multiply)
        service = at_end["busy"]
        left, phase = self._departure_chain(multiply(begun, service)[1:], service)
        self.phase_is_known = bmap.phases == 1 or self.capacity == 1 or bool(service[0].any())

        cycles = left[0].sum()
        served = left.sum()
        mean_service = self.queue.service.mean()
        time = cycles * self._start_cycles(idle, phase) + served * mean_service
        self._repeat_cycles(cycles / time)
        self.throughput = float(served / time)
        self.busy_share = min(self.throughput * mean_service, 1.0)
        self.departures = left.sum(axis=(1, 2)) / served

        serving = series.add(left / time, self.cycle_rate * phase @ begun)
        serving[0] = 0.0
        woken = self.stages.on_waking(self.idle, D, at_end, multiply)
        starts = {"busy": serving, "setup": woken, "vacation": self.idle.vacations}
        starts = {state: series.trimmed(starts[state], 0.0) for state in self.laws}
        parts = (multiply(starts[state], counts[state][1]) for state in self.laws)
        self.present = series.padded(series.add(*self.pauses.values(), *parts), size)[:, 0]
        self.waiting = {state: (found, self.capacity) for state, found in starts.items()}
        self.waiting["busy"] = starts["busy"][1:], self.capacity - 1
        if self.capacity == 1:
            del self.waiting["busy"]
        self._floor = floor

    def _departure_chain(self, first: Array, service: Array) -> tuple[Array, Array]:
        # With one phase G is 1 at any load, and only overflow of the growing levels limits it.
        most_load = 1 + 300 / self.capacity if self.bmap.phases == 1 else 1 - limits.LOAD_MARGIN
        if len(service) > _LONG_SERIES and self.queue.load < most_load:
            return by_ramaswami(first, service, self.capacity, self.G)
        return by_censoring(first, service, self.capacity)

    @cached_property
    def mean_size(self) -> float:
        return np.arange(self.capacity + 1) @ self.present.sum(axis=1)

    def has_moment(self, order: int) -> bool:
        # Only early arrivals in a long duration find room, so its length is not weighted twice.
        return all(self.laws[state].tail_index > order for state in self.waiting)

    def accepted(self, times: Array, room: int) -> Array:
        """From times by the number waiting: the customers who come, by the number ahead of them."""
        return series.product(times, self.bmap.batch_tail_rates, room)

    def by_position(self, order: int) -> dict[str, Array]:
        """As `arrival_moments`, but with column k for those who have k whole services ahead."""
        if order > 2:  # a high moment may rest on the tiniest probabilities
            self.refine()
        found = {state: [self.accepted(x, self.capacity)] for state, x in self.pauses.items()}
        for state, (starts, room) in self.waiting.items():
            times = self.bmap.counts(self.laws[state], room + 1, NEGLIGIBLE, order)[1:]
            found[state] = [series.product(starts, self.accepted(x, room), room) for x in times]
        return {state: np.array(rows)[:, :, 0, 0] for state, rows in found.items()}

    def arrival_moments(self, order: int) -> dict[str, Array]:
        tables = self.by_position(order)
        return {state: series.binomial_moments(x.T, order + 1).T for state, x in tables.items()}

    def is_felt(self, s: Array) -> bool:
        """Does the capacity show in the workload's transform at these points?

        The Pollaczek-Khinchine formula errs only by admitting those who are lost. They are rare,
        and a full queue of services discounts each.
        """
        if self.capacity < _LARGE:
            return True
        discount = abs(transforms(self.queue.service, s)[0]).max() ** (self.capacity - 1)
        return self._loss() * discount >= _ROUNDING * (1 - limits.LOAD_MARGIN - self.queue.load)

    def workload_transform(self, s: Array, parts: Transforms) -> Array:
        """As in `pollaczek_khinchine`, for the accepted arrivals, summed state by state."""
        b = parts["busy"][0]
        found = {state: self.state_wait(state, s, b) for state in self.waiting}
        for state, time in self.pauses.items():
            rates = self.accepted(time, self.capacity)[:, 0, 0]
            found[state] = series.evaluate(series.trimmed(rates, NEGLIGIBLE * self.throughput), b)
        setup = parts["setup"][0] if self.stages.setup else 1.0
        return series.add(
            *(x * setup if state in BEFORE_SETUP else x for state, x in found.items())
        )

    @property
    def has_sharp_top(self) -> bool:
        """Does the queue fill, and then in a time that is short beside the longest wait?"""
        return (self.capacity - 1) * max(self.queue.load, 1) > _SHARP and self._loss() > _OFTEN

    @cached_property
    def _always_ahead(self) -> int:
        """So many whole services lie ahead of all but a negligible share of those accepted."""
        return int(np.count_nonzero(self.departures.cumsum()[1:] < _RARELY))

    def state_wait(self, state: str, s: Array, b: Array) -> Array:
        """The part of `workload_transform` from arrivals in one state; b is that of a service."""
        starts, room = self.waiting[state]
        first = self._always_ahead if state == "busy" else 0
        # Customers far back count for b**k, which vanishes. Powers of 2 share their tables.
        decay = -math.log(np.clip(abs(b).max(), NEGLIGIBLE, 1 - 1e-15))
        room = min(room - first, 64 << int(-math.log(NEGLIGIBLE) / decay / 64).bit_length())
        if (state, room) not in self._arrivals:
            starts = series.trimmed(starts, NEGLIGIBLE * starts.max())[first : first + room]
            self._arrivals[state, room] = accepted_arrivals(
                self.bmap, self.laws[state], starts, room
            )
        return self._arrivals[state, room](s, b) * b**first
