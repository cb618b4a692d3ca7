"""The law of the idle period.

With `DiscountedSleep`'s parts, and U the transform of the setup, its transform is

    (1 + ready - falls_asleep) + (falls_asleep + vacations + dormant) U:

the periods that end with a warm start, and those that end with a wake-up. It jumps where the
server can wake at the end of a discrete vacation.
"""

import math

import numpy as np

from qlib.models.base import Array
from qlib.models.errors import ConvergenceError
from qlib.numerics import atoms, series
from qlib.numerics.transforms import moment_series, transforms
from qlib.solvers.bmap_g1.idle.tagged_customer import DiscountedSleep
from qlib.solvers.bmap_g1.periods import MOST_SUMS, Period, counts_by
from qlib.solvers.bmap_g1.regeneration import SteadyState
from qlib.solvers.bmap_g1.times import delayed

_MOST_VACATIONS = 1 << 20  # whose ends are listed as jumps; later ones are each below 1e-6
_MOST_KEEP_ALIVES = 100  # values of an empirical keep-alive after which jumps are listed
_ALL_AWAKE = 1e-14  # a chance of sleeping on that is lost in rounding
_SMALL_JUMPS = 1e-9  # a chance of sleeping on after which an empirical law's jumps are let blur


class IdlePeriod(Period):
    """The time from emptying until the next service starts."""

    def __init__(self, state: SteadyState) -> None:
        super().__init__(state)
        if not state.phase_is_known:
            raise ConvergenceError(
                f"At load {state.queue.load:g} the queue empties too rarely for floating point "
                "to tell in which phase; lower the load."
            )
        self._stages = stages = state.stages
        self._sleep = DiscountedSleep(state)
        self._timers = [law for law, _ in stages.timed.values()]
        if not stages.keep_alive:
            self.smallest = sum(law.low for law in stages.waited_out.values())
            setup = atoms.of(stages.setup)
            if stages.max_vacations == math.inf and setup is not None and len(setup[0]) == 1:
                self._steps = stages.vacation
                self._offset = float(setup[0][0])

    def _moment(self, k: int) -> float:
        if k == 1:
            return sum(self._state.idle_times.values())
        if any(k >= law.tail_index for law in self._stages.waited_out.values()):
            return math.inf
        ready, asleep, vacations, dormant, _ = self._sleep.expansion(k + 1)
        setup = moment_series(self._stages.setup, k + 1)
        total = ready - asleep + series.scalar_product(asleep + vacations + dormant, setup)
        return total[k] * float(math.factorial(k))

    def _lst(self, s: Array, with_setup: bool = True) -> Array:
        ready, asleep, vacations, dormant, _ = self._sleep.at(s, s)
        setup = self._stages.setup
        woken = asleep + vacations + dormant
        if setup and with_setup:
            woken *= transforms(setup, s + 0j)[0]
        return 1 + ready - asleep + woken

    def _without_offset(self, s: Array) -> Array:
        return self._lst(s, with_setup=False)

    def _find_singular_parts(self) -> list[atoms.SingularPart]:
        """With a discrete keep-alive and vacations, the server may wake just as the j-th ends."""
        stages = self._stages
        keep_alive = atoms.of(stages.keep_alive)
        if self._span or not (keep_alive and stages.vacation and atoms.of(stages.vacation)):
            return []
        ends = self._constant_ends if stages.vacation.low == stages.vacation.high else self._sums
        bmap = self._state.bmap
        heaviest = np.sort(keep_alive[1].argsort()[-_MOST_KEEP_ALIVES:])
        lengths = keep_alive[0][heaviest]
        # The chance of each length and no arrival in it, by the phase at its end.
        start = self._state.phase_at_emptying[None]
        asleep = counts_by(bmap, lengths, start, 1)[:, 0] * keep_alive[1][heaviest, None]
        if len(lengths) == 1:
            return delayed(ends(asleep[None]), (lengths, np.ones(1)))
        return [
            part
            for phase, masses in zip(bmap.identity, asleep.T, strict=True)
            for part in delayed(ends(phase[None, None]), (lengths, masses))
        ]

    def _constant_ends(self, start: Array) -> list[atoms.SingularPart]:
        stages = self._stages
        size = stages.threshold
        power = series.padded(self._state.kernels["vacation"].counts, size)
        rows = series.padded(start, size)  # row j: still asleep after j vacations
        most = min(stages.max_vacations, _MOST_VACATIONS // size)
        while rows.shape[1] <= most and rows[:, -1].sum() > _ALL_AWAKE:
            rows = np.concatenate([rows, series.product(rows, power, size)], axis=1)
            power = series.product(power, power, size)
        chances = -np.diff(rows.sum(axis=(0, 2)), prepend=start.sum())[: int(most) + 1]
        return atoms.singular_parts(chances.clip(0), stages.timed["vacation"][0], stages.setup)

    def _sums(self, start: Array) -> list[atoms.SingularPart]:
        """The likeliest sums of an empirical law's values at which the server wakes."""
        stages = self._stages
        vacation = atoms.of(stages.vacation)
        setup = atoms.of(stages.setup)
        if not (vacation and setup):
            return []
        parts = []
        before = None
        for j, (x, masses) in enumerate(
            atoms.convolution_powers(atoms.AT_ZERO, vacation, MOST_SUMS)
        ):
            asleep = masses * counts_by(self._state.bmap, x, start, stages.threshold).sum((1, 2))
            if before is not None:
                parts.append((x, atoms.convolve(before, vacation)[1] - asleep))
            before = x, asleep
            if j == stages.max_vacations or asleep.sum() < _SMALL_JUMPS:
                break
        return atoms.largest_jumps(parts, setup)
