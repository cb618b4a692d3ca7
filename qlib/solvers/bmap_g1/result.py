"""The exact result for a `Queue`."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from qlib.models.base import Array
from qlib.models.queues import Queue
from qlib.solvers.bmap_g1.busy_period import BusyPeriod
from qlib.solvers.bmap_g1.finite_buffer import FiniteBuffer
from qlib.solvers.bmap_g1.idle.period import IdlePeriod
from qlib.solvers.bmap_g1.idle.stages import Stages
from qlib.solvers.bmap_g1.infinite_buffer import InfiniteBuffer
from qlib.solvers.bmap_g1.sizes import BoundedSize, SizeTable, UnboundedSize
from qlib.solvers.bmap_g1.waiting import Wait
from qlib.solvers.distributions import CountDistribution, TimeDistribution
from qlib.solvers.result import Result


class QueueResult(Result):
    """The steady state of a `Queue`. Each part is computed when first asked for, and kept."""

    queue: Queue
    _shown = (*Result._shown, "loss_probability")

    def __init__(self, queue: Queue) -> None:
        super().__init__(queue)
        self._stages = Stages(queue.policy)  # which refuses what cannot be solved

    @cached_property
    def _state(self) -> FiniteBuffer | InfiniteBuffer:
        kind = InfiniteBuffer if self.queue.capacity is None else FiniteBuffer
        return kind(self.queue, self._stages)

    @cached_property
    def _sizes(self) -> SizeTable:
        assert isinstance(self._state, InfiniteBuffer)
        return SizeTable(self._state)

    def _size(self, seen: Array) -> CountDistribution:
        if isinstance(self._state, FiniteBuffer):
            self._state.refine()
            return BoundedSize(self._state.present @ seen[0, :, 0])
        return UnboundedSize(self._sizes, seen)

    @cached_property
    def system_size(self) -> CountDistribution:
        """Customers present at a random time, the one in service included."""
        return self._size(np.ones((1, self._state.bmap.phases, 1)))

    @cached_property
    def system_size_at_arrivals(self) -> CountDistribution:
        """Customers found by an arrival, lost or not, its own batch not counted."""
        rates = self._state.bmap.batch_tail_rates.sum(axis=0, keepdims=True)
        return self._size(rates / self.queue.arrivals.mean_rate)

    @cached_property
    def system_size_at_departures(self) -> CountDistribution:
        """Customers left behind by a departure."""
        if isinstance(self._state, FiniteBuffer):
            self._state.refine()
            return BoundedSize(self._state.departures)
        # Level crossing: the queue falls to each level as often as it rises from there.
        return self._size(self._state.bmap.batch_tail_rates / self.queue.arrivals.mean_rate)

    @cached_property
    def waiting_time(self) -> TimeDistribution:
        """From an accepted customer's arrival until its service starts."""
        return Wait(self._state, served=False)

    @cached_property
    def sojourn_time(self) -> TimeDistribution:
        """From an accepted customer's arrival until its service ends."""
        return Wait(self._state, served=True)

    @cached_property
    def busy_period(self) -> TimeDistribution:
        """From the first service until the system is empty."""
        return BusyPeriod(self._state)

    @cached_property
    def idle_period(self) -> TimeDistribution:
        """From when the system empties until the next first service."""
        return IdlePeriod(self._state)

    @property
    def loss_probability(self) -> float:
        """The fraction of customers turned away."""
        if self.queue.capacity and isinstance(self._state, FiniteBuffer):
            return self._state.loss_probability
        return 0.0

    @property
    def throughput(self) -> float:
        """Accepted customers a unit of time."""
        return self._state.throughput if self.queue.capacity else self.queue.arrivals.mean_rate

    @property
    def wake_rate(self) -> float:
        """Wake-ups a unit of time. A start from keep-alive is not one."""
        return float(self._state.idle.falls_asleep.sum())

    @property
    def time_shares(self) -> Mapping[str, float]:
        """The share of time that the server spends in each of the policy's `states`."""
        state = self._state
        shares = {name: time * state.cycle_rate for name, time in state.idle_times.items()}
        shares["busy"] = state.busy_share
        return {name: float(shares.get(name, 0)) for name in self.queue.policy.states}
