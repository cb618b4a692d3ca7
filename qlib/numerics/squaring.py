"""Powers, polynomials and exponentials of matrices, by repeated squaring.

Nothing is subtracted, so in a non-negative matrix tiny entries keep their relative accuracy.
"""

import math

import numpy as np

from qlib.models.base import Array
from qlib.models.progress import progress
from qlib.numerics import series
from qlib.numerics.chunks import Function, in_chunks

_TAYLOR_TERMS = 20  # of exp(x) for x <= 1, since 1 / 20! is below rounding


class Powers:
    """A matrix M, or a stack of them, and its repeated squares: `powers[k]` is M**(2**k).

    If M keeps the column `conserved` as it is, each square's rows are rescaled to keep it too.
    Otherwise rounding would double with every squaring, and swamp a slow rate among fast ones.
    """

    def __init__(self, matrix: Array, conserved: Array | None = None) -> None:
        self._squares = [matrix]
        self._conserved = conserved
        self._idempotent = False

    def __getitem__(self, k: int) -> Array:
        squares = self._squares
        while len(squares) <= k and not self._idempotent:
            square = squares[-1] @ squares[-1]
            self._idempotent = (square == squares[-1]).all()
            if (kept := self._conserved) is not None:
                square *= np.divide(kept, square @ kept, out=0 * kept, where=kept > 0)[:, None]
            squares.append(square)
        return squares[: k + 1][-1]

    def rows(self, start: Array, exponents: Array) -> Array:
        """`start @ M**n`, one row for each whole n. Exponents share the work of leading bits."""
        rows = start[None]
        done = np.zeros(1)
        for bit in progress(range(int(exponents.max()).bit_length())[::-1], "squaring"):
            wanted = np.unique(np.floor(exponents / 2.0**bit))
            rows = rows[done.searchsorted(wanted // 2)]
            odd = wanted % 2 == 1
            rows[odd] = rows[odd] @ self[bit]
            done = wanted
        return rows[done.searchsorted(exponents)]


def matrix_polynomials(
    weights: Array, X: Array, doublings: int, start: Array, leap: Array | None = None
) -> Array:
    """[matrix, w, m, m]: the sums of weights[w, l] start X**l, for a stack X [matrix, m, m].

    This is the scheme of `series.mixture`, for matrices that are not series. The first
    2**doublings powers are tabulated, and one real matrix product sums each run of so many.
    Horner's rule joins the runs by the next power, which a caller may know better as `leap`.
    """
    count, m, _ = X.shape
    run = 1 << doublings
    table = np.empty((count, run * m, m), X.dtype)
    table[:, :m] = start
    for k in range(doublings):
        np.matmul(table[:, : m << k], X, out=table[:, m << k : 2 * m << k])
        X = X @ X
    runs = series.padded(weights.T, math.ceil(weights.shape[1] / run) * run)
    runs = runs.reshape(-1, run, len(weights)).mT.reshape(-1, run)
    sums = (runs @ table.reshape(count, run, -1).view(float)).view(X.dtype)
    total, *earlier = sums.reshape(count, -1, len(weights) * m, m).swapaxes(0, 1)[::-1]
    for part in earlier:
        total = total @ (X if leap is None else leap) + part
    return total.reshape(count, -1, m, m)


def absorption(step: Function, start: Array, readout: Array) -> Function:
    """The function x -> `start @ exp(x (P - I)) @ readout`, for a chain whose last state absorbs.

    The chain moves by P at the events of a Poisson clock, and x >= 0 is their mean number. The
    whole part of x is covered by powers of exp(P - I), and the fraction by Taylor's series.

    Parameters
    ----------
    step
        Multiplies rows [row, state] by P.
    readout
        Indexed [state, column]. P must conserve the sum of its columns. The function returns an
        array indexed [x, column].

    References
    ----------
    Moler and Van Loan (2003), Nineteen dubious ways to compute the exponential of a matrix,
    twenty-five years later, SIAM Review 45: method 3, scaling and squaring.
    """
    total = term = np.eye(len(start))
    taylor = [readout]
    for i in progress(range(1, _TAYLOR_TERMS), "matrix exponential"):
        term = step(term) / i
        total = total + term
        taylor.append(term @ readout)
    total /= math.e
    total[-1, -1] = 1.0
    powers = Powers(total, readout.sum(axis=1))

    def chances(x: Array) -> Array:
        fraction, whole = np.modf(x)
        weights = np.exp(-fraction)[:, None] * series.powers(fraction, _TAYLOR_TERMS)
        return np.einsum("xi,ixj->xj", weights, powers.rows(start, whole) @ taylor)

    return lambda x: in_chunks(chances, x, len(start))
