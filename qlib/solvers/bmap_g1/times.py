"""A law of time, given by its transform and its singular parts.

A Fourier series converges slowly near a jump. So the jumps are listed and summed directly, and only
what is left of the transform is inverted.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qlib.models.base import Array
from qlib.models.durations import Duration
from qlib.numerics import atoms
from qlib.numerics.laplace_inversion import FourierSeries, Smoothness
from qlib.solvers.bmap_g1.regeneration import SteadyState
from qlib.solvers.distributions import TimeDistribution

_WIDEST = 1e60  # times are kept within this factor of a service, so that transforms stay finite


class QueueTime(TimeDistribution):
    """A subclass gives the moments, the transform and the singular parts."""

    resolution = 1e-9  # ten times the rounding of an inverted transform
    _timers: Sequence[Duration] = ()  # which, like the state's `laws`, may put kinks in it

    def __init__(self, state: SteadyState) -> None:
        self._state = state
        self._service = state.queue.service

    def _find_singular_parts(self) -> list[atoms.SingularPart]:
        raise NotImplementedError

    def _lst_to_invert(self, s: Array) -> Array:
        """The transform, as accurately as the distribution function needs it."""
        return self._lst(s)

    def _chance_of_zero(self) -> float:
        return 0.0

    @cached_property
    def _singular(self) -> list[atoms.SingularPart]:
        return self._find_singular_parts()

    @cached_property
    def _continuous(self) -> FourierSeries:
        laws = self._state.laws
        repeated = [law for state, law in laws.items() if state != "setup"]
        return FourierSeries(
            lambda s: self._lst_to_invert(s) - sum(part.transform(s) for part in self._singular),
            1 - sum(part.atoms[1].sum() for part in self._singular),
            Smoothness.of([*laws.values(), *self._timers], repeated),
        )

    def _sf(self, x: Array, sought: float | None = None) -> Array:
        """As far from a `sought` value as the result is, it need be no more accurate."""
        values = np.full(len(x), 1.0 - self._chance_of_zero())
        if (away := x > 0).any():
            unit = self._service.mean()
            t = x[away].clip(unit / _WIDEST, unit * _WIDEST)
            singular = sum((part.sf(t) for part in self._singular), 0 * t)
            continuous = self._continuous(t, None if sought is None else sought - singular)
            values[away] = np.minimum(singular + continuous, values[away])
        return values

    def _shortfall(self, t: float, below: float, above: float) -> float:
        # Written so that a probability of exactly 0 falls short of a level too small to subtract.
        return below - (1 - self._sf(np.array([t]), above)[0])

    def _jumps(self, limit: float) -> Array:
        jumps = (part.atoms[0] for part in self._singular if part.survival is None)
        places = np.sort(np.concatenate([[], *jumps]))
        return places[(places > 0) & (places <= limit)]

    def _scale(self) -> float:
        mean = self.mean()
        return mean if 0 < mean < math.inf else self._service.mean()


def delayed(parts: list[atoms.SingularPart], delay: atoms.Atoms) -> list[atoms.SingularPart]:
    """Singular parts, each after an independent discrete delay."""
    places, masses = delay

    def later(part: atoms.SingularPart) -> atoms.SingularPart:
        return part._replace(
            atoms=atoms.convolve(part.atoms, delay),
            transform=lambda s: part.transform(s) * (np.exp(-s[:, None] * places) @ masses),
        )

    return list(map(later, parts))
