"""A policy as stages, and the one evaluator that follows arrivals through them.

==========  ===============  ===============================  ===================================
Stage       Duration         Exit on a count                  Exit on expiry
==========  ===============  ===============================  ===================================
keep_alive  keep_alive       1: serve at once                 to the next stage
vacation    vacation         none                             to setup if the threshold is met;
                                                              else again, or to the next stage
dormant     timeout, from    the threshold: to setup          to setup
            the 1st arrival
setup       setup            none                             serve
==========  ===============  ===============================  ===================================

`Stages.follow` is written for any process that counts arrivals, so the same lines give
probabilities (`regeneration`), moments and transforms (`tagged_customer`). It is ours; each step
is a renewal argument, stated beside it. Series have the shape (count, ..., rows, states).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlib.models.base import Array
from qlib.models.checks import shown
from qlib.models.durations import Deterministic, Duration
from qlib.models.errors import ModelError
from qlib.models.policy import ALWAYS_READY, Policy
from qlib.numerics import series
from qlib.numerics.atoms import SAME_PLACE
from qlib.solvers.bmap_g1.arrival_counts import with_arrivals

BEFORE_SETUP = ("vacation", "dormant")  # who arrives in these states also waits out a whole setup


class Kernel(NamedTuple):
    """What a counting process does during one duration."""

    counts: Array  # A(z), the count at its end
    time: Array  # the mean time spent at each count
    fundamental: Callable[[], Array]  # (I - A_0)**-1, which only endless vacations need


class Occupation(NamedTuple):
    """All that the solvers know of a policy: series over the numbers below the threshold."""

    ready: Array  # the mean time in which an arrival is served at once
    falls_asleep: Array  # the chance that the server goes to sleep
    vacations: Array  # the mean number of vacations begun
    dormant: Array  # the mean time in which an arrival may wake the server
    woken_early: Array  # the chance of waking short of the threshold

    def flow(self, rates: Array, vacation: Array | None, multiply: series.Multiply) -> Array:
        """What builds up in sleep, at these `rates` while dormant and so much in a `vacation`."""
        total = multiply(self.dormant, rates)
        return total if vacation is None else series.add(total, multiply(self.vacations, vacation))


class Stages:
    """A policy without the parts that can have no effect.

    Attributes
    ----------
    timed
        For each stage that runs against a clock before waking: its duration, and the count below
        which `follow` needs its `Kernel`.
    waited_out
        The stages that no arrival cuts short, with their durations.
    """

    def __init__(self, policy: Policy) -> None:
        self.never_sleeps = policy.keep_alive == math.inf
        if self.never_sleeps:
            policy = ALWAYS_READY
        self.threshold = 1 if policy.timeout == 0 else policy.threshold
        self.max_vacations = policy.max_vacations
        self.keep_alive = _lasting(policy.keep_alive)
        self.vacation = _lasting(policy.vacation) if self.max_vacations else None
        self.timeout = _lasting(policy.timeout) if self.threshold > 1 else None
        self.setup = _lasting(policy.setup)
        timed = {
            "keep_alive": (self.keep_alive, 1),
            "vacation": (self.vacation, self.threshold),
            "dormant": (self.timeout, self.threshold),
        }
        self.timed = {state: (law, size) for state, (law, size) in timed.items() if law}
        waited_out = {"setup": self.setup, "vacation": self.vacation}
        self.waited_out = {state: law for state, law in waited_out.items() if law}
        if (self.timeout and self.vacation) and (
            self.max_vacations > 1 or self.vacation.high > self.timeout.high * (1 + SAME_PLACE)
        ):
            raise ModelError(
                f"timeout={policy.timeout} may run out during vacation={shown(self.vacation)} "
                f"with max_vacations={self.max_vacations}, which is not solved exactly; use "
                "simulate, or give max_vacations=1 and a vacation that is never longer than the "
                "timeout."
            )

    def follow(
        self, start: Array, rates: Array, time_to_arrival: Array, kernels: dict[str, Kernel]
    ) -> Occupation:
        """Follow a process with the `rates` D(z) from `start`, when the system empties.

        `time_to_arrival` is (-D_0)**-1. With no kernel for the keep-alive, the server is taken to
        fall asleep at `start`.
        """
        size = self.threshold
        ready = vacations = woken_early = nothing = 0 * start
        if self.never_sleeps:
            return Occupation(start @ time_to_arrival, *[nothing] * 4)
        if keep_alive := kernels.get("keep_alive"):
            ready = start @ keep_alive.time[0]
            start = start @ keep_alive.counts[0]

        still_asleep = start
        if vacation := kernels.get("vacation"):
            if self.max_vacations == math.inf:  # start (I + A + A**2 + ...)
                vacations = series.renewal(start, vacation.counts, vacation.fundamental(), size)
                return Occupation(ready, start, vacations, nothing, nothing)
            vacations, still_asleep = self._take_vacations(start, vacation.counts)

        if timeout := kernels.get("dormant"):
            # The clock starts with the first batch, and does not run out before a vacation ends.
            empty = start @ time_to_arrival
            first_batch = series.product(empty, with_arrivals(rates), size)
            woken_early = series.product(first_batch, timeout.counts, size)
            dormant = series.add(empty, series.product(first_batch, timeout.time, size))
            if vacation:
                # Either take the vacation out of that, or take what the timeout saves out of a
                # dormancy without one. The smaller of the two loses fewer digits.
                asleep = series.padded(dormant, size)
                untimed = series.renewal(still_asleep, rates, time_to_arrival, size)
                dormant = np.where(
                    abs(asleep) < abs(untimed),
                    series.add(asleep, -series.product(start, vacation.time, size)),
                    untimed - series.renewal(woken_early, rates, time_to_arrival, size),
                )
        else:  # still_asleep (-D(z))**-1
            dormant = series.renewal(still_asleep, rates, time_to_arrival, size)
        return Occupation(ready, start, vacations, dormant, woken_early)

    def _take_vacations(self, start: Array, counts: Array) -> tuple[Array, Array]:
        """start (I + A + ... + A**(J - 1)) and start A**J, by the binary digits of J."""
        size = self.threshold
        begun = 0 * start
        power = counts[:size]  # A**(2**k)
        lower_powers = np.broadcast_to(np.eye(power.shape[-1]), power[:1].shape)  # their sum
        left = int(self.max_vacations)
        while left:
            if left % 2:
                begun = series.add(begun, series.product(start, lower_powers, size))
                start = series.product(start, power, size)
            left //= 2
            if left:
                lower_powers = series.add(lower_powers, series.product(lower_powers, power, size))
                power = series.product(power, power, size)
        return begun, start

    def on_waking(
        self, idle: Occupation, rates: Array, counts: dict[str, Array], multiply: series.Multiply
    ) -> Array:
        """The number present on waking. `counts` has A(z) for each of the stages `waited_out`."""
        woken = idle.flow(rates, counts.get("vacation"), multiply)
        woken[: self.threshold] = 0.0
        return series.add(woken, idle.woken_early)

    def at_first_service(
        self, idle: Occupation, rates: Array, counts: dict[str, Array], multiply: series.Multiply
    ) -> Array:
        """The number present as a busy period begins: after a setup, or at once."""
        cold = self.on_waking(idle, rates, counts, multiply)
        if self.setup:
            cold = multiply(cold, counts["setup"])
        return series.add(cold, idle.ready @ with_arrivals(rates))


def _lasting(time: Duration | float | None) -> Duration | None:
    """A stage's duration, if it takes some time and ends."""
    if isinstance(time, float):
        time = Deterministic(time) if time < math.inf else None
    return time if time and time.mean() else None
