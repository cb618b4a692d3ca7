"""A duration's survival function as a polynomial on each of many panels.

A polynomial times exp(-s t) integrates in closed form, which is Filon's idea. So the same panels
give the Laplace transform at any s, however fast it oscillates.

References
----------
Filon (1928), On a quadrature formula for trigonometric integrals, Proceedings of the Royal
Society of Edinburgh 49.
"""

import math
import weakref
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from qlib.models.base import Array
from qlib.models.durations import Discrete, Duration, PhaseType
from qlib.models.scipy_laws import ScipyDuration, gauss_points
from qlib.numerics import series
from qlib.numerics.chunks import Function
from qlib.numerics.squaring import absorption
from qlib.numerics.uniformization import effective_end, jump_chain

ORDER = 16  # coefficients on a panel, and nodes of `gauss_points`
EXACT_STEPS = 500  # an empirical law with no more values is not smoothed
_FIT_ERROR = 1e-13  # absolute, in a survival function: a thousandth of what transforms promise
_TAIL_CUT = 1e-18  # the share of the mean that may lie beyond the last panel
_VANISHED = 45  # exp(-45) is below rounding, even beside a small integral


NODES, _WEIGHTS = legendre.leggauss(ORDER)
# [node, degree]: Gauss's weights, over the squared norm of each Legendre polynomial.
PROJECTING = np.outer(_WEIGHTS, np.arange(ORDER) + 0.5)
# The same shape: from the values at the nodes to Legendre coefficients.
TO_LEGENDRE = legendre.legvander(NODES, ORDER - 1) * PROJECTING
# A rule that integrates exp(-z x) P_n(x) for |z| <= 20, and that integral's series in z.
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(36)
_FINE = legendre.legvander(_FINE_NODES, ORDER - 1) * _FINE_WEIGHTS[:, None]
_TAYLOR = np.array([(-_FINE_NODES) ** k @ _FINE / math.factorial(k) for k in range(24)])


class PiecewiseLegendre(NamedTuple):
    """A function that is 0 beyond `edges`, with Legendre `coefficients` [panel, degree]."""

    edges: Array
    coefficients: Array

    def at(self, t: Array) -> Array:
        """The values at points t >= 0."""
        panel = self.edges[1:-1].searchsorted(t, side="right")
        x = _position(t, self.edges, panel)
        values = legendre.legval(x, self.coefficients.T[:, panel], tensor=False)
        return values * (t <= self.edges[-1])


def _position(t: Array, edges: Array, panel: Array) -> Array:
    """Where each t lies in its panel, from -1 to 1."""
    return np.minimum(2 * (t - edges[panel]) / np.diff(edges)[panel] - 1, 1.0)


def weights(edges: Array, s: Array) -> Array:
    """Integrals of exp(-s t) times each Legendre polynomial of each panel: [s, (panel, degree)].

    The panels stop where exp(-s t) has vanished for every s. On a panel of half-width h, the
    integral is h exp(-s left) M_n(s h), with M_n(z) that of exp(-z (1 + x)) P_n(x) over [-1, 1].
    Small z take Taylor's series, and middling ones a Gauss rule. For large z the recurrence of
    the spherical Bessel functions is stable: M[n + 1] = M[n - 1] + (2 n + 1) M[n] / z.
    """
    edges = edges[: 2 + np.count_nonzero(edges[1:-1] * s.real.min() < _VANISHED)]
    half = np.diff(edges) / 2
    # Panels that are equally wide, but for rounding, share their M.
    _, first, which = np.unique(np.log(half).round(12), return_index=True, return_inverse=True)
    z = s[:, None] * half[first]
    small = abs(z) < 2
    large = abs(z) > 20
    middling = ~(small | large)
    M = np.empty((*z.shape, ORDER), complex)
    M[small] = series.powers(z[small], len(_TAYLOR)) @ _TAYLOR * np.exp(-z[small, None])
    M[middling] = np.exp(-z[middling, None] * (1 + _FINE_NODES)) @ _FINE
    inverse = 1 / z[large]
    far = np.exp(-2 * z[large])
    rows = [-(1 + far) * inverse, (1 - far) * inverse]  # M[-1] and M[0]
    for n in range(ORDER - 1):
        rows.append(rows[-2] + (2 * n + 1) * inverse * rows[-1])
    M[large] = np.transpose(rows[1:])
    integrals = M[:, which]
    integrals *= (half * np.exp(-s[:, None] * edges[:-1]))[..., None]
    return integrals.reshape(len(s), -1)


# Kept for as long as each law lives. It goes by identity, as hashing a million samples is slow.
_survivals: dict[int, PiecewiseLegendre] = {}


def survival(law: Duration) -> PiecewiseLegendre:
    """P(X > t), as far as it adds to the mean."""
    key = id(law)
    if key not in _survivals:
        weakref.finalize(law, _survivals.pop, key, None)
        if isinstance(law, Discrete):
            _survivals[key] = _of_atoms(*law.atoms)
        elif isinstance(law, PhaseType):
            _survivals[key] = _of_phase_type(law)
        else:
            assert isinstance(law, ScipyDuration)
            _survivals[key] = _of_density(law)
    return _survivals[key]


def _interpolated(function: Function, edges: Array) -> PiecewiseLegendre:
    """The polynomials through a function's values at the Gauss nodes of these panels."""
    values = function(gauss_points(edges[:-1], edges[1:])[0].ravel())
    return PiecewiseLegendre(edges, values.reshape(-1, ORDER) @ TO_LEGENDRE)


def projected(values: Array, masses: Array, edges: Array) -> PiecewiseLegendre:
    """The staircase of these atoms, projected so as to keep its integrals with polynomials.

    Within a panel, the function that steps from 1 to 0 at x has the Legendre coefficients
    (P[n + 1](x) - P[n - 1](x)) / 2, if P[-1] is taken as -1.
    """
    edges = np.union1d(edges, 0.0)
    panel = edges[1:-1].searchsorted(values)
    x = _position(values, edges, panel)
    coefficients = np.empty((len(edges) - 1, ORDER))
    before = -masses  # the masses times P[n - 1](x)
    now = masses
    for n in range(ORDER):
        after = ((2 * n + 1) * x * now - n * before) / (n + 1)
        coefficients[:, n] = np.bincount(panel, after - before) / 2
        before = now
        now = after
    coefficients[:-1, 0] += series.tails(np.bincount(panel, masses)[1:])
    return PiecewiseLegendre(edges, coefficients)


def _of_atoms(values: Array, masses: Array) -> PiecewiseLegendre:
    """A panel for each step; or, if they are many, 16 to an octave and the heaviest steps."""
    edges = values
    if len(values) > EXACT_STEPS:
        fraction, exponent = np.frexp(values[values > 0])
        cells = [np.unique(np.ldexp(np.floor(32 * fraction + k) / 32, exponent)) for k in (0, 1)]
        heaviest = values[masses.argsort()[-EXACT_STEPS // 4 :]]
        edges = np.concatenate([*cells, heaviest, values[-1:]]).clip(0, values[-1])
    return projected(values, masses, edges)


def _of_phase_type(law: PhaseType) -> PiecewiseLegendre:
    """Start with one panel to an octave, and halve those on which the series has not died out."""
    P, rate = jump_chain(law)
    alive = np.arange(len(P)) < len(law.initial)
    chances = absorption(
        lambda rows: rows @ P, np.append(law.initial, 0), 1.0 * np.c_[alive, ~alive]
    )
    ends = 2 ** np.arange(1, math.log2(rate * effective_end(law, 0, _TAIL_CUT)) + 1) / rate
    last = np.flatnonzero(chances(rate * ends)[:, 0] * ends > _TAIL_CUT * law.mean()).max(initial=0)
    edges = np.append(0, ends[: last + 2])
    while True:
        fit = _interpolated(lambda t: chances(rate * t)[:, 0], edges)
        rough = abs(fit.coefficients[:, -2:]).max(axis=1) > _FIT_ERROR
        # No feature is narrower than a jump of the clock, so what is left there is rounding.
        rough &= np.diff(edges) * rate > 1
        if not rough.any():
            return fit
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[rough] / 2)


def _of_density(law: ScipyDuration) -> PiecewiseLegendre:
    """Project the law's own quadrature rule, then join panels while one polynomial serves both."""
    edges = law.edges[law.edges <= min(law.reach(1, _TAIL_CUT), 1e100)]
    # Half the panel that integrates the density is small enough to interpolate it.
    edges = np.union1d(edges, (edges[1:] + edges[:-1]) / 2)
    fine = projected(*law.rule(law.refined(edges)), edges)
    edges = fine.edges
    points = gauss_points(edges[:-1], edges[1:])[0]
    values = fine.at(points)
    sizes = []
    for turn in count():
        # Try without every other edge, the odd and the even ones by turns.
        trial = np.union1d(edges[turn % 2 :: 2], edges[[0, -1]])
        panel = trial.searchsorted(fine.edges[1:]) - 1
        error = abs(_interpolated(fine.at, trial).at(points) - values).max(axis=1)
        # In a long tail it is the area that must be right.
        wrong = panel[error > _FIT_ERROR * np.minimum(1, law.mean() / np.diff(trial)[panel])]
        sizes.append(len(edges))
        edges = np.union1d(trial, edges[np.isin(trial.searchsorted(edges) - 1, wrong)])
        if sizes.count(len(edges)) == 2:  # neither kind of turn joins any more
            break
    return _interpolated(fine.at, edges)
