"""The steady state of a SlottedQueue.

The wait comes from a random walk (`slotted_walk`), and the sojourn time T adds a service. Neither
depends on later arrivals, so an arrival finds n or more customers when n interarrival times fit
into one T. For a random slot, the first of the n is the time since the last arrival.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.models.base import Array
from qlib.models.errors import ModelError
from qlib.models.queues import SlottedQueue
from qlib.models.whole_numbers import WholeNumberLaw
from qlib.solvers.distributions import CountDistribution, transform
from qlib.solvers.result import Result
from qlib.solvers.slotted_tables import ArrivalCounts, Rises, Table
from qlib.solvers.slotted_walk import ladder_heights, vacation_delay

CUT = 1e-18  # the probability dropped from the tail of a law
LONGEST = 50_000  # slots that a law may span, once cut


def _cut(queue: SlottedQueue, name: str, tail: float) -> Array:
    law = getattr(queue, name)
    table = np.ones(1) if law is None else law.table(tail)
    if len(table) > LONGEST + 1:
        raise ModelError(
            f"{name}={law} reaches {len(table) - 1:,} slots before its tail is negligible for this "
            f"result, and the limit is {LONGEST:,}; use longer slots or a lighter tail, "
            "or ask for a lower moment."
        )
    return table


def _lost_share(law: WholeNumberLaw, tail: float, order: int) -> float:
    """The share of a moment that lies beyond the cut at `tail`."""
    table = law.table()
    terms = table * np.linspace(0, 1, len(table)) ** order
    return float(terms[len(law.table(tail)) :].sum() / terms.sum())


class _Tables:
    """The four laws of a queue whose own laws are cut where `tail` is left."""

    def __init__(self, queue: SlottedQueue, tail: float) -> None:
        gaps = _cut(queue, "interarrival", CUT)
        service, vacation = _cut(queue, "service", tail), _cut(queue, "vacation", tail)
        drift = queue.interarrival.mean() - queue.service.mean()
        heights, falls, escape = ladder_heights(gaps, service, drift)
        rises, delay = Rises(heights, escape), vacation_delay(falls, vacation)
        sojourn = rises.window(np.convolve(delay, service))
        age = np.r_[0.0, np.cumsum(gaps[:0:-1])[::-1]] / queue.interarrival.mean()
        self.longest_delay = int(np.flatnonzero(delay)[-1])
        self.waiting = Table(rises, rises.window(delay), tail)
        self.sojourn = Table(rises, sojourn, tail)
        self.found = ArrivalCounts(rises, sojourn, tail, gaps, first=gaps)
        self.present = ArrivalCounts(rises, sojourn, tail, gaps, first=age)


class _Count(CountDistribution):
    """One of the laws in `_Tables`."""

    def __init__(self, result: SlottedResult, name: str, largest: float) -> None:
        self._result, self._name, self.largest = result, name, largest
        self._table: Table = getattr(result._tables(0), name)

    def _pmf(self, n: Array) -> Array:
        return self._table.pmf(n)

    def _sf(self, x: Array) -> Array:
        return self._table.sf(x)

    def _cdf(self, x: Array) -> Array:
        return self._table.cdf(x)

    def _smallest(self) -> float:
        return float(self.ppf(math.ulp(0.0)))

    def _moment(self, k: int) -> float:
        if k == 1 and self._name == "present":  # Little's law spares the whole table
            return self._result.throughput * self._result.sojourn_time.mean()
        return float(getattr(self._result._tables(k), self._name).moment(k))


class _Slots(_Count):
    """A time, in whole slots."""

    def lst(self, s: ArrayLike) -> Any:
        """The transform E[exp(-s X)], for real or complex s with Re s >= 0."""
        return transform(s, self._table.lst)


class _Period:
    """A busy or an idle period, of which a slotted queue's result gives the mean."""

    def __init__(self, mean: float) -> None:
        self._mean = mean

    def mean(self) -> float:
        """The mean, in slots."""
        return self._mean

    def __repr__(self) -> str:
        return f"<period with mean {self._mean:.6g}>"


class SlottedResult(Result):
    """The steady state of a SlottedQueue. Times are in slots.

    Within one slot boundary the size is observed first, then a customer may arrive, then a
    service or a vacation may end. So an arrival finds a customer who is just leaving, that
    customer leaves the newcomer behind, and no vacation starts between them. A customer who
    finds the server available waits 0. Where periodic laws make the long run depend on the
    start, the first customer is such a one.

    Examples
    --------
    >>> import qlib as q
    >>> result = q.solve(q.SlottedQueue({3: 1.0}, {1: 1.0}, vacation={4: 1.0}))
    >>> result.waiting_time.pmf([0, 1, 2]).tolist()
    [0.5, 0.0, 0.5]
    """

    queue: SlottedQueue
    loss_probability = 0.0

    def __init__(self, queue: SlottedQueue) -> None:
        super().__init__(queue)
        for name in ("interarrival", "service", "vacation"):
            _cut(queue, name, CUT)
        self.throughput = 1 / queue.interarrival.mean()
        self._work = [law for law in (queue.service, queue.vacation) if law is not None]
        self._shortest_gap = int(np.flatnonzero(queue.interarrival.table())[0])
        self._bounded = queue.service.largest <= self._shortest_gap and all(
            law.largest <= LONGEST for law in self._work
        )
        self._solved: dict[float, _Tables] = {}

    def _tables(self, order: int) -> _Tables:
        """Tables cut far enough out for a moment of this order, which needs one more of S and V."""
        tail = 0.0 if self._bounded else CUT
        while tail > 10.0 ** (-10 - 2 * order) or any(
            _lost_share(law, tail, order + 1) > 1e-11 for law in self._work
        ):
            tail *= 1e-9
        if tail not in self._solved:
            self._solved[tail] = _Tables(self.queue, tail)
        return self._solved[tail]

    @cached_property
    def waiting_time(self) -> _Slots:
        """From an arrival until its service starts."""
        return _Slots(self, "waiting", self._tables(0).longest_delay if self._bounded else math.inf)

    @cached_property
    def sojourn_time(self) -> _Slots:
        """From an arrival until its service ends."""
        return _Slots(self, "sojourn", self.waiting_time.largest + self.queue.service.largest)

    @cached_property
    def system_size(self) -> _Count:
        """The customers present in a random slot."""
        return _Count(self, "present", np.ceil(self.sojourn_time.largest / self._shortest_gap))

    @cached_property
    def system_size_at_arrivals(self) -> _Count:
        """The customers whom an arrival finds."""
        return _Count(self, "found", np.floor(self.sojourn_time.largest / self._shortest_gap))

    @property
    def system_size_at_departures(self) -> _Count:
        """The customers whom a departure leaves behind: the same law as at arrivals."""
        return self.system_size_at_arrivals

    @cached_property
    def busy_period(self) -> _Period:
        """From the first service until the system is empty."""
        return _Period(self.queue.service.mean() / self.system_size_at_arrivals.pmf(0))

    @cached_property
    def idle_period(self) -> _Period:
        """From emptying until the next service starts."""
        spare = self.queue.interarrival.mean() - self.queue.service.mean()
        return _Period(spare / self.system_size_at_arrivals.pmf(0))
