"""Turn arguments into clean numbers and arrays, or say what is wrong with them."""

from __future__ import annotations

import math
import numbers
import reprlib
from typing import Any

import numpy as np

from qlib.models.base import Array
from qlib.models.errors import ModelError

_SIX_DECIMALS = 5.0001e-7  # the most that typing one number to six decimals can change it


def shown(value: object) -> str:
    """A value, short enough for a message."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size < 1000):
        value = value.tolist()
    short = reprlib.Repr()
    short.maxother = 80
    return short.repr(value)


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite real number that is at least 0, or above 0 if `positive`."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{name}={shown(value)} is not a number; give an int or a float.")
    if not 0 <= value < 1e308 or (positive and value == 0):  # type: ignore[operator]
        bound = "above 0" if positive else "of at least 0"
        raise ModelError(f"{name}={shown(value)} is out of range; give a finite number {bound}.")
    return float(value)


def whole_number(name: str, value: Any, *, least: int = 1, most: float = math.inf) -> int:
    """A whole number from `least` to `most`; 5.0 and numpy integers count."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and least <= value < math.inf and value == int(value)):
        raise ModelError(
            f"{name}={shown(value)} is not allowed; give a whole number of at least {least}."
        )
    if value > most:
        raise ModelError(f"{name}={shown(value)} is above the limit; give at most {most:,}.")
    return int(value)


def array(name: str, value: Any, ndim: int, *, most: float = math.inf) -> Array:
    """A finite, non-empty float copy of `value` with `ndim` axes, none longer than `most`."""
    kind = {1: "a list of numbers", 2: "a matrix of numbers", 3: "a list of equal matrices"}[ndim]
    try:
        given = np.asarray(value)
        valid = given.ndim == ndim and given.size > 0
        if given.dtype.kind not in "iuf":
            valid = valid and all(isinstance(x, numbers.Real) for x in given.flat)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ModelError(f"{name}={shown(value)} has the wrong shape or type; give {kind}.")
    if max(given.shape) > most:
        raise ModelError(f"{name} has shape {given.shape}, above the limit; give at most {most:,}.")
    result = np.array(given, dtype=float, order="C")
    if not np.isfinite(result).all():
        _refuse_entry(name, result, ~np.isfinite(result), "is not finite; give a finite number")
    return result


def points(name: str, values: Any, kinds: str = "iuf") -> Array:
    """A number or an array of any shape, as floats; as complex numbers if `kinds` has "c"."""
    try:
        given = np.asarray(values)
        valid = given.dtype.kind in kinds and not np.isnan(given).any()
    except ValueError:
        valid = False
    if not valid:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise ModelError(f"{name}={shown(values)} is not allowed; give {wanted}, none NaN.")
    return given.astype(complex if given.dtype.kind == "c" else float)


def not_a_queue(value: object) -> ModelError:
    """The error for a verb that was given something else."""
    return ModelError(
        f"queue={shown(value)} is not a queue; give a Queue, MSPQueue or SlottedQueue."
    )


def _refuse_entry(name: str, values: Array, wrong: Array, fault: str) -> None:
    index = [int(i) for i in np.argwhere(wrong)[0]]
    raise ModelError(f"{name}{index}={values[tuple(index)]} {fault}.")


def non_negative(name: str, values: Array, *, off_diagonal: bool = False) -> Array:
    """`values`, if none is negative; `off_diagonal` exempts a matrix's diagonal."""
    wrong = values < 0
    if off_diagonal:
        np.fill_diagonal(wrong, False)
    if wrong.any():
        _refuse_entry(name, values, wrong, "is negative; give a number of at least 0")
    return values


def square(name: str, value: Any, *, most: float = math.inf) -> Array:
    """A square matrix of at most `most` rows."""
    matrix = array(name, value, 2, most=most)
    if matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"{name} has shape {matrix.shape}; give a square matrix.")
    return matrix


def has_shape(name: str, values: Array, shape: tuple[int, ...], other: str) -> None:
    """Refuse `values` unless it has the shape that the argument `other` calls for."""
    if values.shape != shape:
        raise ModelError(f"{name} has shape {values.shape}; give shape {shape} to match {other}.")


def probabilities(name: str, value: Any) -> Array:
    """A probability vector. One typed to six decimals is rescaled to sum to 1."""
    vector = non_negative(name, array(name, value, 1))
    total = math.fsum(vector)
    if abs(total - 1) > min(_SIX_DECIMALS * max(len(vector), 2), 1e-3):
        raise ModelError(f"{name}={shown(vector)} sums to {total:.9g}; make it sum to 1.")
    return vector if abs(total - 1) < 1e-15 else vector / total


def row_tolerance(scale: Array, terms: int) -> Array:
    """How far from 0 a row of typed rates may sum: six decimals, but never 0.1% of the row."""
    return np.maximum(np.minimum(_SIX_DECIMALS * terms, 1e-3 * scale), 1e-6 * scale)


def repaired_rows(name: str, local: Array, outflow: Array | float = 0.0, blocks: int = 1) -> Array:
    """`local` with the diagonal that makes each row sum to minus `outflow`.

    The given diagonal must already do so to six decimals. `outflow` holds the row sums of the
    other rate matrices, and `blocks` counts the matrices typed, this one included.
    """
    repaired = non_negative(name, local, off_diagonal=True).copy()
    np.fill_diagonal(repaired, 0.0)
    leaving = repaired.sum(axis=1) + outflow
    excess = leaving + local.diagonal()
    wrong = np.abs(excess) > row_tolerance(leaving, blocks * len(local))
    if wrong.any():
        row = int(wrong.argmax())
        raise ModelError(
            f"Row {row} of {name} sums to {excess[row]:.9g}; make it sum to 0, "
            f"for example with {-leaving[row]:.9g} on the diagonal."
        )
    np.fill_diagonal(repaired, 0.0 - leaving)
    return repaired
