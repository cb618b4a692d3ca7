"""Carry a series across one panel of time, by E(t) = exp(D(z) t) at its nodes and at its end.

Many panels are equally wide, so E is kept by width. Long series are multiplied by the FFT, and
then it is the transform of E that is kept.
"""

import math

import numpy as np

from qlib.models.base import Array
from qlib.numerics import filon, series
from qlib.solvers.bmap_g1.residual_life.count_table import CountTable

PLACES = np.append(1 + filon.NODES, 2) / 2  # the nodes of a panel from 0 to 1, and its end
_LONG = 128  # terms. Shorter series gain nothing by the FFT, and in light traffic would lose digits
_MOST_BYTES = 8e7  # that are kept


class Propagator:
    """Products with E, cut after `size` terms, of shape (place, size, rows, columns)."""

    def __init__(self, counts: CountTable, size: int) -> None:
        self._counts = counts
        self._size = size
        self._length = series.fft_length(size + counts.size) if counts.size > _LONG else 0
        self._kept: dict[float, Array] = {}

    def columns(self, width: float, columns: Array) -> Array:
        """E(t) times the series `columns`."""
        E = self._across(width)
        found = self._product(E.reshape(len(E), -1, E.shape[1]), self._transformed(columns))
        return np.moveaxis(found.reshape(self._size, E.shape[1], len(PLACES), -1), 2, 0)

    def rows(self, width: float, rows: Array) -> Array:
        """The series `rows` times E(t)."""
        E = self._across(width)
        found = self._product(self._transformed(rows), E.reshape(*E.shape[:2], -1))
        return np.moveaxis(found.reshape(self._size, -1, *E.shape[2:]), 2, 0)

    def _across(self, width: float) -> Array:
        """E, indexed [count or frequency, from, place, to]."""
        key = round(math.log(width), 11)  # the same for widths that differ by rounding
        if key not in self._kept:
            E = self._transformed(np.moveaxis(self._counts.at(width * PLACES), 0, 2).copy())
            if len(self._kept) * E.nbytes > _MOST_BYTES:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = E
        return self._kept[key]

    def _transformed(self, x: Array) -> Array:
        return np.fft.rfft(x[: self._size], self._length, axis=0) if self._length else x

    def _product(self, x: Array, y: Array) -> Array:
        if self._length:
            return np.fft.irfft(x @ y, self._length, axis=0)[: self._size]
        return series.padded(series.product(x, y, self._size), self._size)
