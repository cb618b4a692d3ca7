"""Busy and idle periods."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.durations import Duration
from qlib.models.errors import ConvergenceError, ModelError
from qlib.solvers import lattice, series
from qlib.solvers.engine import idle, known, times
from qlib.solvers.engine.elapsed import Elapsed
from qlib.solvers.engine.limited import Limited
from qlib.solvers.engine.steady import Steady
from qlib.solvers.engine.tagging import Tagging
from qlib.solvers.qbd import in_pieces
from qlib.solvers.transforms import moment_series, transforms
from qlib.solvers.weights import poisson, poisson_reach

_MOST_SUMS = 50_000  # sums of empirical values among which the largest jumps are sought
_MANY_EVENTS = 2_000  # beyond which counts are interpolated
_MOST_VACATIONS = 1 << 20  # whose ends are listed as jumps; later ones are each below 1e-6


class Period(times.QueueTime):
    """A period, which may be a sum of nothing but the values of one discrete law."""

    _steps: Duration | None = None  # that law, if there is one
    _offset = 0.0  # and a constant that is added to the sum

    def __init__(self, state: Steady) -> None:
        super().__init__(state)
        self._survival = np.empty(0)

    @cached_property
    def _span(self) -> float | None:
        atoms = known.atoms_of(self._steps) if self._steps else None
        return None if atoms is None else lattice.common_span(atoms[0])

    def _sf(self, x: Array, sought: float | None = None) -> Array:
        if self._span is None:
            return super()._sf(x, sought)
        span, offset = self._span, self._offset
        steps = np.floor((x * (1 + 10 * known.SAME) - offset) / span)
        listed = steps < lattice.MOST_STEPS
        if (most := int(steps[listed].max(initial=0))) >= len(self._survival):
            count = max(1 << most.bit_length(), 64)
            self._survival = lattice.lattice_survival(self._without_offset, span, count)
        values = np.append(self._survival, 1.0)[np.where(listed, steps, 0).clip(-1).astype(int)]
        if not listed.all():
            # This far out the steps are tiny, and the smoothed law passes through their middles.
            values[~listed] = super()._sf(offset + (steps[~listed] + 0.5) * span)
        return values

    def _without_offset(self, s: Array) -> Array:
        return self._lst(s)

    def _jumps(self, limit: float) -> Array:
        if self._span is None:
            return super()._jumps(limit)
        steps = math.floor((limit - self._offset) / self._span)
        return np.array([self._offset + steps * self._span][: steps >= 0])


class IdlePeriod(Period):
    """The time from emptying until the next service starts."""

    def __init__(self, state: Steady) -> None:
        super().__init__(state)
        if isinstance(state, Limited) and not state.phase_is_known:
            raise ConvergenceError(
                f"At load {state.queue.load:g} the queue empties too rarely for floating point "
                "to tell in which phase; lower the load."
            )
        self._tagging, setup = Tagging(state, tagged=False), known.atoms_of(state.setup)
        is_endless = state.vacation is not None and state.policy.max_vacations == math.inf
        if is_endless and setup is not None and len(setup[0]) == 1:
            self._steps, self._offset = state.vacation, float(setup[0][0])

    def _moment(self, k: int) -> float:
        state = self._state
        if k == 1:
            return sum(state.idle_times.values())
        if any(law and k >= law.tail_index for law in (state.vacation, state.setup)):
            return math.inf
        waking = self._tagging.expansion(k + 1)
        waking[0] = 1.0
        return series.times(waking, moment_series(state.setup, k + 1))[k] * float(math.factorial(k))

    def _without_offset(self, s: Array) -> Array:
        return 1 + self._tagging.transform(s, None)

    def _lst(self, s: Array) -> Array:
        setup, waking = self._state.setup, self._without_offset(s)
        return waking * transforms(setup, s.astype(complex))[0] if setup else waking

    def _find_sharp_parts(self) -> list[known.Known]:
        """With discrete vacations, the server may wake just as the j-th ends."""
        state, size = self._state, self._state.policy.threshold
        vacation = known.atoms_of(state.vacation)
        if self._span or not state.vacation or not vacation:
            return []
        if len(vacation[0]) > 1:
            return self._likeliest_ends(vacation)
        assert state.vacation_counts is not None
        leap = series.padded(state.vacation_counts, size)
        rows = series.padded(state.phase_at_emptying[None], size)  # row j: after j vacations
        most = min(state.policy.max_vacations, _MOST_VACATIONS // size)
        while rows.shape[1] <= most and rows[:, -1].sum() > 1e-14:
            rows = np.concatenate([rows, series.product(rows, leap, size)], axis=1)
            leap = series.product(leap, leap, size)
        chances = np.maximum(-np.diff(rows.sum(axis=(0, 2)), prepend=1.0), 0.0)[: int(most) + 1]
        return known.sharp_parts(chances, state.vacation, state.setup)

    def _likeliest_ends(self, vacation: known.Atoms) -> list[known.Known]:
        state, setup = self._state, known.atoms_of(self._state.setup)
        if setup is None:
            return []
        parts, before, size = [], None, state.policy.threshold
        for j, (x, masses) in enumerate(known.running_sums(known.ZERO, vacation, _MOST_SUMS)):
            asleep = masses * _counts_by(state, x, state.phase_at_emptying[None], size).sum(axis=0)
            if before is not None:
                parts.append((x, known.summed(before, vacation)[1] - asleep))
            before = x, asleep
            if j == state.policy.max_vacations or asleep.sum() < 1e-9:
                break
        return known.heaviest(parts, setup)


class BusyPeriod(Period):
    """The time from the first service until the system is empty."""

    def __init__(self, state: Steady) -> None:
        super().__init__(state)
        self._steps = self._service = state.queue.service

    def _require_poisson(self) -> None:
        queue = self._state.queue
        if self._state.clock.phases > 1 or queue.capacity is not None:
            raise ModelError(
                "Beyond its mean, the busy period is solved for Poisson arrivals and no capacity; "
                f"this queue has {queue.arrivals.phases} arrival phases and "
                f"capacity={queue.capacity}. Use busy_period.mean(), or simulate."
            )

    @cached_property
    def _sleep(self) -> tuple[Array, Array]:
        """Vacations begun and time dormant in one idle period, by the number present."""
        vacations, dormant = (x[:, 0, 0] / self._state.cycle_rate for x in self._state.sleep)
        return vacations, dormant

    def _moment(self, k: int) -> float:
        state = self._state
        if k == 1:
            if state.cycle_rate < 1e-300 * max(1.0, 1 / self._unit):
                raise OverflowError
            return state.busy_share / state.cycle_rate
        self._require_poisson()
        if any(k >= law.tail_index for law in state.laws.values()):
            return math.inf
        rates = series.about_one(state.clock.D[:, 0, 0], k + 1)
        rates[0] = 0.0
        service, one = moment_series(self._service, k + 1), np.eye(1, k + 1)[0]
        # One customer's busy period solves b(t) = service(t + D(b(t))), a term at a time.
        for j in range(1, k + 1):
            exponent = series.compose(rates, one) + np.eye(1, k + 1, 1)[0]
            one[j] = series.compose(service, exponent)[j] / (1 - state.busy_share)
        exponent = series.compose(rates, one)
        vacations, dormant = (series.compose(series.about_one(x, k + 1), one) for x in self._sleep)
        vacation, setup = (
            series.compose(moment_series(law, k + 1), exponent)
            for law in (state.vacation, state.setup)
        )
        vacation[0] = 0.0
        woken = series.times(vacations, vacation) + series.times(dormant, exponent)
        woken[0] = 1.0
        return series.times(woken, setup)[k] * float(math.factorial(k))

    def _lst(self, s: Array) -> Array:
        self._require_poisson()
        longest = max(len(self._state.clock.D), self._state.policy.threshold)
        return in_pieces(self._transform, s.astype(complex), longest)

    def _transform(self, s: Array) -> Array:
        state, exponent = self._state, self._exponent(s)
        z = transforms(self._service, s + exponent)[0]
        exponent[np.abs(exponent) < 1e-200] = 1e-200  # only its limit at 0 is needed
        vacations, idling = (series.values(x, z) for x in self._sleep)
        if state.vacation:
            idling += vacations * transforms(state.vacation, exponent)[1]
        woken = 1 - exponent * idling
        return woken * transforms(state.setup, exponent)[0] if state.setup else woken

    def _exponent(self, s: Array) -> Array:
        """The root x = -D(service(s + x)) with Re x >= 0, by the secant method."""
        places = self._state.clock.places[:, 0, 0]
        places = series.trimmed(places, 1e-20 * places[0])

        def image(s: Array, x: Array) -> Array:
            whole, rest = transforms(self._service, s + x)
            found = (s + x) * rest * series.values(places, whole)
            return np.maximum(found.real, 0.0) + 1j * found.imag

        x, open_ = np.full_like(s, places[0]), np.arange(len(s))
        before, gap_before = x + 1, np.zeros_like(s)
        for turn in range(300):
            gap = image(s[open_], x[open_]) - x[open_]
            with np.errstate(all="ignore"):
                secant = x[open_] - gap * (x[open_] - before) / (gap - gap_before)
            # The plain step always converges, and stands in where the secant leaves the region.
            usable = (np.abs(secant - places[0]) <= places[0] * (1 + 1e-12)) & (secant.real >= 0)
            before, gap_before = x[open_], gap
            x[open_] = np.where(usable & (turn % 20 > 0), secant, before + gap)
            noise = (4e-16 if turn < 30 else 1e-13) * (np.abs(before) + np.abs(s[open_]))
            keep = np.abs(gap) > noise
            x[open_[~keep]] = before[~keep]
            open_, before, gap_before = open_[keep], before[keep], gap_before[keep]
            if not open_.size:
                return x
        raise ConvergenceError(
            f"The busy period's transform did not converge at s={s[open_[0]]:g}; use simulate."
        )

    def _find_sharp_parts(self) -> list[known.Known]:
        """k services of total length x end the period, by the ballot theorem."""
        state, service = self._state, known.atoms_of(self._service)
        if service is None or self._span:
            return []
        sums = list(known.running_sums(known.ZERO, service, _MOST_SUMS))
        clock, size = state.clock, max(len(sums), state.policy.threshold) + 1
        multiply = partial(series.product, size=size - 1)
        vacation = clock.counts(state.vacation, size)[0] if state.vacation else None
        begun = idle.waking(state.policy, state.sleep, clock.D, vacation, multiply)
        if state.setup:
            begun = multiply(begun, clock.counts(state.setup, size)[0])
        begun *= np.arange(len(begun))[:, None, None] / state.cycle_rate
        parts = []
        for k, (x, masses) in enumerate(sums):
            if k >= state.policy.threshold:
                parts.append((x, masses * _counts_by(state, x, begun, k + 1)[k] / k))
        return known.heaviest(parts)

    def _chance_of_zero(self) -> float:
        atoms = known.atoms_of(self._service)
        if atoms is None or atoms[0][0] > 0:
            return 0.0
        return float(self._lst(np.array([50 / atoms[0][1]]))[0].real)

    def _sf(self, x: Array, sought: float | None = None) -> Array:
        self._require_poisson()
        return super()._sf(x, sought)


def _counts_by(state: Steady, x: Array, start: Array, size: int) -> Array:
    """[n, i]: the weight of n present at time x[i], from the series `start` at time 0."""
    clock = state.clock
    events = min(poisson_reach(clock.rate * x[-1], 1e-16), clock.events_to_count(size, 35.0))
    multiply = partial(series.product, size=size)
    elapsed = Elapsed(clock, size, x[-1])
    if clock.phases > 1 and events > _MANY_EVENTS and elapsed.elements <= limits.MAX_ELEMENTS:

        def interpolated(x: Array) -> Array:
            rows = elapsed.at(x).sum(axis=3).transpose(1, 2, 0)
            return multiply(start[:size], rows)[:, 0].T

        return in_pieces(interpolated, x, elapsed.rows + size * clock.phases**2).T
    counts = np.arange(math.ceil(events) + 1)

    def piece(x: Array) -> Array:
        found = series.mixture(poisson(clock.rate * x, counts), clock.K, start[:size], multiply)
        return series.padded(found, size).sum(axis=(2, 3)).T

    return in_pieces(piece, x, len(counts) + size * clock.phases).T
