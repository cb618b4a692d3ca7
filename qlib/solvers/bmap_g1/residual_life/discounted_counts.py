"""The `Kernel` of one duration X at complex points s, for the processes of `tagged_customer`.

For the discounted process alone it is E[exp((D(z) - s) X)]. For the pair
Q = [[D(b z), C(z)], [0, D(z) - s]] it is E[exp(Q X)], whose upper right corner is an integral over
the tagged customer's residual life r (Van Loan): the counts before it, its batch, and those after.

References
----------
C. F. Van Loan, "Computing integrals involving the matrix exponential", IEEE Transactions on
Automatic Control 23(3), 395-404, 1978.
B. N. Parlett, "A recurrence among the elements of functions of triangular matrices", Linear
Algebra and its Applications 14(2), 117-121, 1976.
"""

from functools import cached_property, partial

import numpy as np

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.checks import shown
from qlib.models.durations import Duration
from qlib.models.errors import ConvergenceError
from qlib.numerics import filon, series
from qlib.solvers.bmap_g1.arrival_counts import UniformizedBMAP, with_arrivals
from qlib.solvers.bmap_g1.idle.stages import Kernel
from qlib.solvers.bmap_g1.residual_life.grid import ResidualGrid, polynomials


def too_much(law: Duration, size: int) -> ConvergenceError:
    """The error for tables that would not fit in memory."""
    return ConvergenceError(
        f"Up to {size:,} arrivals below the threshold can come in one {shown(law)}, too many to "
        "find this distribution; use its moments, or simulate."
    )


class DiscountedCounts:
    """The first `size` terms of the kernel. `plain` is the undiscounted one."""

    def __init__(self, bmap: UniformizedBMAP, law: Duration, size: int, plain: Kernel) -> None:
        self._bmap = bmap
        self._law = law
        self._size = size
        self._plain = plain
        self._grid = ResidualGrid(bmap, filon.survival(law), size, later=True)
        self._elements = self._grid.r.size * size * bmap.phases**2
        if max(self._grid.elements, self._elements) > limits.MAX_ELEMENTS:
            raise too_much(law, size)
        self.numbers_per_point = (
            self._grid.r.size // 4 + min(size, 64) * size * bmap.phases**2 // 32
        )

    def _integrals(self, s: Array, *tables: Array) -> list[Array]:
        m = self._bmap.phases
        return [
            x.reshape(len(s), -1, m, m).swapaxes(0, 1) for x in self._grid.integrals(s, *tables)
        ]

    def alone(self, s: Array, rates: Array) -> Kernel:
        """For `rates` = D(z) - s, of shape (count, s, m, m)."""
        return self._kernel(self._integrals(s, self._grid.lasting)[0], rates)

    def _kernel(self, time: Array, rates: Array) -> Kernel:
        """The counts at the end are I + time * rates."""
        change = series.product(time, rates, self._size)
        counts = series.add(change, self._bmap.identity[None, None])
        return Kernel(counts, time, partial(np.linalg.inv, -change[0]))

    def pair(self, s: Array, b: Array, rates: Array, whole: bool) -> Kernel:
        """For `rates` = Q. If `whole`, no more than `size` customers ever come in the duration."""
        m = self._bmap.phases
        size = self._size
        tables = [] if whole or size == 1 else [self._straddling]
        time, *straddled = self._integrals(s, self._grid.lasting, *tables)
        discounted = self._kernel(time, rates[..., m:, m:])
        powers = series.powers(b, size).T[:, :, None, None]
        counts = np.zeros((size, len(s), 2 * m, 2 * m), dtype=complex)
        counts[..., :m, :m] = series.padded(self._plain.counts, size)[:, None] * powers
        counts[..., m:, m:] = discounted.counts
        if whole:
            counts[..., :m, m:] = _parlett_corner(rates, counts)
        for blocks in straddled:
            for k in range(size - 1):
                counts[k + 1 :, :, :m, m:] += powers[k] * blocks[: size - k - 1]
                blocks = blocks[size - k - 1 :]
        fundamental = 0 * counts[0]
        fundamental[:, :m, :m] = self._plain.fundamental()
        fundamental[:, m:, m:] = discounted.fundamental()
        return Kernel(counts, counts[:0], lambda: fundamental)  # no stage needs its `time`

    @cached_property
    def _straddling(self) -> Array:
        """Customer k + 1 comes with r left, and d > k come in all: one block for each (k, d)."""
        grid = self._grid
        size = self._size
        if self._elements * size > 4 * limits.MAX_ELEMENTS:
            raise too_much(self._law, size)
        arriving = with_arrivals(self._bmap.D)
        # Add the batches that start with customer k + 1, and take away those that ended before it.
        starts = np.concatenate([grid.before, -grid.times(grid.before, arriving)], axis=3)
        ends = np.concatenate([grid.times(grid.after.mT, arriving.mT).mT, grid.after], axis=2)
        total = np.zeros_like(grid.after)
        blocks = []
        for k in range(size - 1):
            total[:, k:] += starts[:, k, None] @ ends[:, : size - k]
            blocks.append(polynomials(total[:, k + 1 :]))
        return np.hstack(blocks)


def _parlett_corner(Q: Array, F: Array) -> Array:
    """The corner X of F = f(Q), from its diagonal: Q11 X - X Q22 = F11 Q12 - Q12 F22.

    Term by term that equation is unstable, so it is solved at points of the unit circle. They
    avoid z = 1, where it is singular for small s.
    """
    m = Q.shape[-1] // 2
    turn = np.exp(1j * np.pi * np.arange(len(F)) / len(F))[:, None, None, None]
    Q, F = (np.fft.fft(series.padded(x, len(F)) * turn, axis=0) for x in (Q, F))
    corner = Q[..., :m, m:]
    source = F[..., :m, :m] @ corner - corner @ F[..., m:, m:]
    sylvester = np.zeros((*Q.shape[:2], m, m, m, m), dtype=complex)
    for i in range(m):
        sylvester[..., :, i, :, i] += Q[..., :m, :m]
        sylvester[..., i, :, i, :] -= Q[..., m:, m:].mT
    X = np.linalg.solve(sylvester.reshape(-1, m * m, m * m), source.reshape(-1, m * m, 1))
    return np.fft.ifft(X.reshape(source.shape), axis=0) / turn
