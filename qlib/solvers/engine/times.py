"""A law of time known by its transform and its atoms."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlib.models.base import Array
from qlib.models.durations import Discrete, Duration, Empirical
from qlib.models.scipy_laws import ScipyDuration
from qlib.solvers import series
from qlib.solvers.distributions import TimeDistribution
from qlib.solvers.engine.steady import Steady
from qlib.solvers.inversion import Inverse, Shape
from qlib.solvers.transforms import transforms

Atoms = tuple[Array, Array]  # places in order, and masses
SAME = 1e-13  # places this close, relatively, differ only by the order in which they were summed


class Jumps(NamedTuple):
    """The atoms that are taken out before inverting, and their transform."""

    places: Array
    masses: Array
    transform: Callable[[Array], Array]


NO_JUMPS = Jumps(np.empty(0), np.empty(0), np.zeros_like)


def atoms_of(law: Duration | None) -> Atoms | None:
    """The atoms of a discrete law, or of no duration at all; None for a continuous law."""
    if law is None:
        return np.zeros(1), np.ones(1)
    return law.atoms if isinstance(law, Discrete) else None


def merged(places: Array, masses: Array) -> Atoms:
    """Atoms in order, with those at the same place joined."""
    order = np.argsort(places, axis=None, kind="stable")
    places, masses = places.ravel()[order], masses.ravel()[order]
    starts = np.flatnonzero(np.diff(places, prepend=-1.0) > SAME * places)
    return places[starts], np.add.reduceat(masses, starts)


def summed(first: Atoms, second: Atoms) -> Atoms:
    """The atoms of the sum of two independent variables."""
    return merged(first[0][:, None] + second[0], first[1][:, None] * second[1])


class QueueTime(TimeDistribution):
    """A subclass gives the moments, the transform and the atoms; the rest is found by inversion."""

    resolution = 1e-9

    def __init__(self, state: Steady) -> None:
        self._state = state

    def _find_jumps(self) -> Jumps:
        raise NotImplementedError

    def _chance_of_zero(self) -> float:
        return 0.0

    @cached_property
    def _atoms(self) -> Jumps:
        return self._find_jumps()

    @cached_property
    def _later_atoms(self) -> Array:
        return np.append(series.tails(self._atoms.masses), 0.0)

    @cached_property
    def _spread(self) -> Inverse:
        laws, periods = self._state.laws, []
        for stage in {"busy", "vacation"} & laws.keys():
            mean = laws[stage].mean()
            periods.append(
                (mean, abs(transforms(laws[stage], np.array([2j * np.pi / mean]))[0][0]))
            )
        shape = Shape(
            kinked=any(map(_has_corners, laws.values())),
            grainy=any(isinstance(x, Empirical) and len(x.atoms[0]) > 1 for x in laws.values()),
            periods=periods,
        )
        mass = 1 - self._later_atoms[0]
        return Inverse(lambda s: self._lst(s) - self._atoms.transform(s), mass, shape)

    def _sf(self, x: Array) -> Array:
        values, away = np.full(len(x), 1 - self._chance_of_zero()), x > 0
        if away.any():
            t = np.clip(x[away], 1e-60 * self._unit, 1e60 * self._unit)
            passed = np.searchsorted(self._atoms.places, x[away] * (1 + 10 * SAME), side="right")
            values[away] = np.minimum(self._later_atoms[passed] + self._spread(t), values[away])
        return values

    def _jumps(self, limit: float) -> Array:
        places = self._atoms.places
        return places[(places > 0) & (places <= limit)]

    @property
    def _unit(self) -> float:
        return self._state.queue.service.mean()

    def _scale(self) -> float:
        mean = self.mean()
        return mean if 0 < mean < math.inf else self._unit


def _has_corners(law: Duration) -> bool:
    """Does the law have atoms, or a density that starts or stops away from 0?"""
    if isinstance(law, ScipyDuration):
        return law.low > 0 or law.high < math.inf
    return isinstance(law, Discrete)
