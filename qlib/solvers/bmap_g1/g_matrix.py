"""Neuts's matrix G: the arrival phase when the queue first falls by one, from the phase before.

G is the m x m stochastic solution of G = A_0 + A_1 G + A_2 G**2 + ... It commutes with D(G), so
the right side is E[K(G)**N], with N the events of the uniformizing clock during a service. That
needs no A_k, and lets a heavy tail stop where K(G)**N stops changing.

References
----------
M. F. Neuts, Structured Stochastic Matrices of M/G/1 Type and Their Applications, Dekker, 1989.
G. Latouche, "Newton's iteration for non-linear equations in Markov chains", IMA Journal of
Numerical Analysis 14(4), 583-598, 1994.
"""

from functools import partial, reduce

import numpy as np

from qlib.models import markov
from qlib.models.base import Array
from qlib.models.durations import Duration
from qlib.models.errors import ConvergenceError
from qlib.models.progress import progress
from qlib.numerics import series
from qlib.numerics.chunks import Function
from qlib.numerics.squaring import matrix_polynomials
from qlib.numerics.stiff_uniformization import UNIT_WEIGHTS, StiffMixedPoisson
from qlib.numerics.uniformization import MixedPoisson
from qlib.solvers.bmap_g1.arrival_counts import NEGLIGIBLE, UniformizedBMAP

FLOOR = 1e-18  # the law of N is cut below the rounding of a sum of its weights
_DENSE = 8  # up to this many phases, Newton's equations are written out in full
_LAST_STEP = 1e-8  # convergence is quadratic, so a step this small leaves only rounding
_ROW_SLACKS = (0.5, 1e-2, 1e-4, 1e-7)  # how far from stochastic G is at each trial of a short cut


def g_matrix(bmap: UniformizedBMAP, service: Duration) -> Array:
    """G, for a queue whose load is below 1."""
    if bmap.phases == 1:
        return bmap.identity
    K = series.trimmed(bmap.K, NEGLIGIBLE * bmap.K[1:].max())
    G = K_of_G = bmap.phase_chain  # until they are known
    terms = 0
    while True:
        # How much of a long tail matters depends on G itself.
        weights = bmap.weights(service, 1, FLOOR, 0, bmap.phase_chain, K_of_G)
        if weights.length <= terms:
            return G
        terms = weights.length
        G = _newton(partial(_right_side, weights, K), bmap.phases)
        if not weights.beyond[0]:
            return G
        K_of_G = bmap.K[0] + ramaswami_sums(bmap.K, G)[0] @ G


def ramaswami_sums(x: Array, G: Array) -> Array:
    """The series (x(z) - x(G)) / (z - G): term n is the sum of x[k] G**(k - n - 1) over k > n.

    If x counts arrivals, term n gives the phase in which the queue comes back down to n + 1
    after they have taken it above n.
    """
    sums = x[1:].copy()
    span = 1
    while span < len(sums):
        sums[:-span] += sums[span:] @ G
        G = G @ G
        span *= 2
    return sums


def _right_side(weights: MixedPoisson, K: Array, X: Array) -> Array:
    """E[K(X)**N], for a stack of 2 x 2 block matrices X on whose m x m blocks K acts."""
    m = K.shape[1]
    terms = ((block @ X.reshape(len(X), 2, m, -1)).reshape(X.shape) for block in K[:0:-1])
    step = reduce(lambda total, term: total @ X + term, terms)  # Horner's rule
    step[:, :m, :m] += K[0]
    step[:, m:, m:] += K[0]
    if not isinstance(weights, StiffMixedPoisson):
        return _polynomial(np.append(weights.masses, weights.beyond[0]), step)
    total = _polynomial(weights.masses, step)
    spacing = _polynomial(UNIT_WEIGHTS, step)  # the move between two points of an octave
    octaves = weights.octaves.copy()
    octaves[-1, weights.last] += weights.beyond[0]
    for masses in octaves:
        total += _polynomial(masses, spacing)
        spacing = spacing @ spacing
    return total


def _polynomial(masses: Array, X: Array) -> Array:
    """The sum of masses[l] X**l for a stack of matrices, in about 2 sqrt(l) products."""
    doublings = max((len(masses) - 1).bit_length() // 2, 4 if X.size < 100 else 1)
    return matrix_polynomials(masses[None], X, doublings, np.eye(X.shape[1]))[:, 0]


def _newton(function: Function, m: int) -> Array:
    """Newton's method rises from 0 to G for certain, but crawls near load 1.

    So once the rows nearly sum to 1, it is tried among stochastic matrices, where it does not.
    G is the only non-negative solution there, so a trial that converges is right.
    """
    G = np.zeros((m, m))
    for slack in _ROW_SLACKS:
        for _ in progress(range(60), "the matrix G"):
            image, solve = _linearized(function, G)
            G = np.maximum(G + solve(image - G), 0.0)
            if G.sum(axis=1).min() > 1 - slack:
                break
        found = _stochastic_newton(function, G)
        if found is not None:
            return found
    raise ConvergenceError(
        "Newton's method did not find G; bring the arrivals' rates closer, or use simulate."
    )


def _stochastic_newton(function: Function, G: Array) -> Array | None:
    """Newton's method among stochastic matrices, from near G; None if it does not converge."""
    G = G + (1 - G.sum(axis=1))[:, None] * G.sum(axis=0) / G.sum()
    for _ in progress(range(12), "the matrix G"):
        image, solve = _linearized(function, G)
        # A row's largest entry is implied by the rest, whose small values are then not swamped.
        residual = image - G
        largest = np.arange(len(G)), G.argmax(axis=1)
        residual[largest] = 0.0
        residual[largest] = -residual.sum(axis=1)
        change = solve(residual)
        drift = change.sum(axis=1)
        if abs(drift).max() > 1e-15:  # rounding, magnified near load 1, lies along this
            change -= drift[:, None] * markov.stationary(image)
        done = (abs(change) <= _LAST_STEP * G + NEGLIGIBLE).all()
        G = np.where(image > 0, np.maximum(G + change, 0.0), 0.0)
        G /= G.sum(axis=1, keepdims=True)
        if done:
            return G
    return None


def _linearized(function: Function, G: Array) -> tuple[Array, Function]:
    """f(G), and a solver of X - f'(G) X = residual.

    Both come from f([[G, X], [0, G]]) = [[f(G), f'(G) X], [0, f(G)]].
    """
    m = len(G)

    def on_blocks(directions: Array) -> Array:
        blocks = np.zeros((len(directions), 2 * m, 2 * m))
        blocks[:, :m, :m] = blocks[:, m:, m:] = G
        blocks[:, :m, m:] = directions.reshape(-1, m, m)
        return function(blocks)

    if m <= _DENSE:
        basis = np.eye(m * m)
        found = on_blocks(basis)
        jacobian = basis - found[:, :m, m:].reshape(m * m, -1).T
        return found[0, :m, :m], lambda r: np.linalg.solve(jacobian, r.ravel()).reshape(m, m)

    def iterate(residual: Array) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres

        def apply(x: Array) -> Array:
            return x - on_blocks(x[None])[0, :m, m:].ravel()

        operator = LinearOperator((m * m, m * m), apply, dtype=float)
        # An inexact step is only a slower one: the caller judges by the true residual.
        step, _ = gmres(operator, residual.ravel(), rtol=_LAST_STEP, restart=150, maxiter=3)
        return step.reshape(m, m)

    return on_blocks(0 * G[None])[0, :m, :m], iterate
