"""The matrices A_k of a BMAP/G/1 queue: the arrivals during a duration, by uniformization.

Let the arrival process move only at the events of a Poisson clock of rate theta, each time by
K(z) = I + D(z) / theta. If N events fall in a duration X, then

    A(z) = E[exp(D(z) X)] = E[K(z)**N],

so all that the duration supplies is the mixed Poisson law of N. No term is negative.

References
----------
D. M. Lucantoni, "New results on the single server queue with a batch Markovian arrival process",
Stochastic Models 7(1), 1-46, 1991.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from qlib.models import limits
from qlib.models.arrivals import ArrivalProcess
from qlib.models.base import Array
from qlib.models.checks import shown
from qlib.models.durations import Duration
from qlib.models.errors import ConvergenceError
from qlib.models.scipy_laws import ScipyDuration
from qlib.numerics import series
from qlib.numerics.chunks import Function
from qlib.numerics.fourier_mixture import fourier_mixture
from qlib.numerics.gth import occupation_times
from qlib.numerics.stiff_uniformization import (
    StiffMixedPoisson,
    has_cheap_density,
    stiff_mixed_poisson,
)
from qlib.numerics.uniformization import MixedPoisson, effective_end, mixed_poisson

FIRST_FLOOR = 1e-26  # where the law of N is cut, until a smaller probability is wanted
LAST_FLOOR = 1e-300  # just above underflow
NEGLIGIBLE = 1e-20  # a share so far below rounding that a million of them may be dropped
_FEW_EVENTS = 400  # so few that it does not pay to ask whether fewer would do
_MANY_EVENTS = 20_000  # followed before asking whether the phases have mixed by then
_LONG_SERIES = 100  # terms: from here on, events that only move the cap are followed apart
_EVENTS_A_TERM = 300  # up to which following each event is quicker than a dyadic grid, as timed
_MUCH_WORK = 2e9  # multiplications from which `fourier_mixture` is tried first
_MOST_WORK = 1e11  # multiplications, each of which stands for some 25: a few minutes
_MOST_STIFF_EVENTS = 1e15  # whole numbers are exact in floating point up to about here
_CHERNOFF_POINTS = np.array([0.01, 0.1, 0.3, 0.6, 0.8, 0.9, 0.96, 0.99, 0.997])


@dataclass(frozen=True)
class _SplitMixedPoisson(MixedPoisson):
    """The law of N, split at a number of events that is certain to fill a capped series.

    Later events add only to the cap, so they are followed at z = 1, where each costs one matrix.
    """

    split: int

    def power_sums(
        self, order: int, step: Array, start: Array, multiply: series.Multiply, totals: Function
    ) -> Array:
        far = MixedPoisson(self.masses[self.split :], self.beyond)
        near = MixedPoisson(
            self.masses[: self.split], self.binomial_tails(order)[1:, self.split - 1]
        )
        found = near.power_sums(order, step, start, multiply, totals)
        identity = np.eye(step.shape[-1])[None]
        later = found[:, -1:] @ far.power_sums(
            order, series.capped(step, 1), identity, multiply, totals
        )
        found[:, -1] = 0.0
        return found + later


class UniformizedBMAP:
    """An arrival process, without its transient phases, moved by a Poisson clock.

    Attributes
    ----------
    D, K : (largest batch + 1, m, m)
        The series D(z) and K(z).
    phase_chain : (m, m)
        K(1), the move of the phase at each event.
    rate
        The rate theta of the clock.
    batch_tails : (largest batch, m, m)
        Term k is D_{k+1} + D_{k+2} + ..., the rates of batches of more than k.
    batch_tail_rates : (largest batch, m, 1)
        Its row sums: the rates of customers who have k of their own batch ahead of them.
    """

    def __init__(self, arrivals: ArrivalProcess) -> None:
        recurrent = arrivals.stationary.nonzero()[0]
        self.D = series.trimmed(arrivals.matrices[:, recurrent[:, None], recurrent], 0.0)
        self.stationary = arrivals.stationary[recurrent]
        self.mean_rate = arrivals.mean_rate
        self.phases = self.D.shape[1]
        self.identity = np.eye(self.phases)
        # A little slack keeps the phases from cycling in step with the clock.
        self.rate = float(-self.D[0].diagonal().min()) * (1.125 if self.phases > 1 else 1.0)
        self.K = self.D / self.rate
        self.K[0] += self.identity
        self.phase_chain = self.K.sum(axis=0)
        self.is_poisson = self.K.size == 2
        self.batch_tails = series.tails(self.D[1:])
        self.batch_tail_rates = self.batch_tails.sum(axis=2, keepdims=True)

    @cached_property
    def time_to_arrival(self) -> Array:
        """(-D_0)**-1: the mean time in each phase before the next arrival, from each phase."""
        return occupation_times(self.D[0], self.batch_tail_rates[0, :, 0])

    def events_to_count(self, size: int, depth: float) -> float:
        """So many events bring `size` arrivals, but for a chance of about exp(-depth).

        This is Chernoff's bound: that chance is at most about radius(K(z))**events / z**size.
        """
        radius = np.abs(np.linalg.eigvals(series.evaluate(self.K, _CHERNOFF_POINTS))).max(axis=1)
        decay = -np.log(radius.clip(LAST_FLOOR, 1 - 1e-16))
        return float(((depth - (size + 1) * np.log(_CHERNOFF_POINTS)) / decay).min())

    def weights(
        self, law: Duration, order: int, floor: float, size: int, *mixing: Array
    ) -> MixedPoisson:
        """The law of N, until it falls below `floor` or further events change nothing.

        They change nothing once `size` arrivals are certain, and the chains
        `mixing` have forgotten their start. `MixedPoisson.beyond` then accounts for the rest
        by its moments up to `order`, so a heavy tail is never cut.
        """
        return self._affordable(self._weights(law, order, floor, size, mixing), law, size)

    def _work(self, weights: MixedPoisson, size: int) -> float:
        """About how many multiplications it takes to sum so many powers of K(z) directly."""
        events = getattr(weights, "split", len(weights.masses))
        reach = events * len(self.batch_tails)
        if isinstance(weights, StiffMixedPoisson):  # whose long times bring arrivals too
            reach += weights.length * self.mean_rate / self.rate
        terms = min(size, reach)
        return terms * min(reach, 2 * terms * events**0.5) * self.phases**3

    def _affordable(self, weights: MixedPoisson, law: Duration, size: int) -> MixedPoisson:
        if self._work(weights, size) > _MOST_WORK and not self.is_poisson:
            raise ConvergenceError(
                f"Counting up to {size:,} arrivals in {self.phases} phases during {shown(law)} "
                "is too much work; lower the threshold, capacity or size asked about, or use "
                "simulate."
            )
        return weights

    def _weights(
        self, law: Duration, order: int, floor: float, size: int, mixing: tuple[Array, ...]
    ) -> MixedPoisson:
        if not isinstance(law, ScipyDuration):  # whose weights are too dear to try on spec
            found = mixed_poisson(law, self.rate, _FEW_EVENTS + order, order, floor)
            if not found.beyond[0]:
                return found
        # Each round of mixing forgets all but 1e-3, so seven leave 1e-21.
        to_mix = max(map(steps_to_mix, mixing), default=0) * (7 + order)
        to_count = 0.0
        if size:
            to_count = self.events_to_count(size, 45.0 + 5 * order)
            # The bulk of a long duration is kept, for the relative accuracy of its rare counts.
            to_count = min(to_count + 2 * self.rate * law.mean(), 16 * to_count)
        enough = to_count + to_mix
        # A chain of n states makes no bump narrower than 1 / sqrt(n) of the time gone by.
        points = 1 << (1024 + 64 * math.isqrt(size * self.phases) + 8 * self.phases).bit_length()
        one_by_one = max(limits.MAX_EVENTS / 16, _EVENTS_A_TERM * size)
        is_long = size > _LONG_SERIES and to_count < one_by_one
        for wanted in (to_count + min(to_mix, _MANY_EVENTS), enough):
            end = effective_end(law, order, floor) * self.rate
            is_stiff = min(wanted, end) > (limits.MAX_EVENTS if is_long else 8 * points)
            if is_stiff and self.phases > 1 and has_cheap_density(law):
                if min(enough, end) > _MOST_STIFF_EVENTS:
                    break
                return stiff_mixed_poisson(law, self.rate, enough, order, floor, points)
            if min(wanted, end) > limits.MAX_EVENTS:
                break
            most = math.ceil(min(wanted, limits.MAX_EVENTS))
            found = mixed_poisson(law, self.rate, most, order, floor)
            if not found.beyond[0] or most >= enough:
                if is_long and found.length > 1.1 * to_count:
                    return _SplitMixedPoisson(found.masses, found.beyond, math.ceil(to_count))
                return found
            if size and most >= to_count:
                # All that is left to gain is the phase at the end of very long durations.
                floor = max(floor, 1e-18 * found.beyond[0] / to_mix)
        raise too_many_events(law)

    def counts(self, law: Duration, size: int, floor: float = FIRST_FLOOR, order: int = 0) -> Array:
        """Series capped at `size`, of shape (order + 2, at most size, m, m).

        The first is A(z). Series j + 1 integrates the chance of each count so far against
        (residual life)**j / j!, so the second is the mean time spent at each count. From the
        third on, the last term is meaningless, as it would need a moment more.
        """
        weights = self._weights(law, max(order, 1), floor, size, (self.phase_chain,))
        beyond = series.padded(weights.beyond, order + 2)
        step = series.capped(self.K, size)
        found = None
        work = self._work(weights, size)
        if self.is_poisson:
            found = series.capped(np.vstack([weights.binomial_tails(order).T, beyond]), size)
            found = found[:, :, None, None]
        elif work > _MUCH_WORK and not isinstance(weights, StiffMixedPoisson):
            tails = weights.binomial_tails(order)
            found = fourier_mixture(tails, step, size, floor, min(work, _MOST_WORK))
            if found is not None:
                phases = np.linalg.matrix_power(self.phase_chain, weights.length)
                found[-1] += beyond[:, None, None] * phases
        if found is None:
            multiply = partial(series.capped_product, size=size)
            found = self._affordable(weights, law, size).power_sums(
                order, step, self.identity[None], multiply, self.row_sums
            )
            found = found[:, :-1] + beyond[:, None, None] * found[:, -1:]
        return (found / self.rate ** np.arange(order + 2.0)[:, None, None]).swapaxes(0, 1)

    def row_sums(self, x: Array) -> Array:
        """The row sums within each m x m diagonal block, over all the terms of a series."""
        blocks = x.sum(axis=0).reshape(-1, self.phases, x.shape[-1] // self.phases, self.phases)
        return np.einsum("aiaj->ai", blocks).ravel()


def with_arrivals(rates: Array) -> Array:
    """D(z) - D_0: the moves that bring somebody."""
    return np.concatenate([0 * rates[:1], rates[1:]])


def lower_floor(floor: float, probabilities: Array) -> float | None:
    """Where to cut the law of N next, or None if `floor` was below the rounding of them all."""
    least = float(probabilities.min())
    if floor <= max(1e-16 * least, LAST_FLOOR):
        return None
    # A probability below the floor may be far too small, so it is only a guide.
    return max(1e-17 * least, floor**4, LAST_FLOOR)


def too_many_events(law: Duration) -> ConvergenceError:
    """The error for a duration that outlasts `limits.MAX_EVENTS` moves of the arrival process."""
    return ConvergenceError(
        f"The arrival process moves over {limits.MAX_EVENTS:,} times during a long "
        f"{shown(law)}; shorten that duration, bring the arrivals' rates closer together, or use "
        "simulate."
    )


def steps_to_mix(chain: Array) -> float:
    """A number of steps in which a chain forgets all but a thousandth of its start (Doeblin)."""
    for doublings in range(60):
        if chain.min(axis=0).sum() > 0.999:
            return 2.0**doublings
        chain = chain @ chain
        chain /= chain.sum(axis=1, keepdims=True)
    return math.inf
