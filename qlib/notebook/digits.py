"""Computed numbers against printed digits."""

from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

import numpy as np
from numpy.typing import ArrayLike

from qlib.models.errors import ModelError


def steady(value: float) -> float:
    """Drop the last bits, so that a tie such as 0.125 rounds the same way on every CPU."""
    return float(f"{value:.11e}")


@dataclass(frozen=True)
class Compared:
    """A number as a paper prints it, and the value computed for it.

    The two agree if the computed value, rounded or cut after the last printed digit, gives
    the printed digits. In a `table` it shows as both numbers and a mark.

    Parameters
    ----------
    printed : str
        The digits exactly as printed, trailing zeros included.
    computed : float

    Examples
    --------
    >>> cell = Compared("19.9516", 19.951654)
    >>> cell.agrees, cell.rounded, cell.cut
    (True, False, True)
    """

    printed: str
    computed: float

    def __post_init__(self) -> None:
        try:
            valid = isinstance(self.printed, str) and Decimal(self.printed).is_finite()
        except InvalidOperation:
            valid = False
        if not valid:
            raise ModelError(
                f"printed is {self.printed!r}; give the digits as a string, such as '0.250'"
            )

    @property
    def _place(self) -> int:
        """The power of ten of the last printed digit."""
        return int(Decimal(self.printed).as_tuple().exponent)

    @property
    def gap(self) -> float:
        """Computed minus printed, in units of the last printed digit."""
        computed = Decimal(repr(steady(self.computed)))
        return float((computed - Decimal(self.printed)).scaleb(-self._place))

    @property
    def rounded(self) -> bool:
        """Whether rounding the computed value gives the printed digits."""
        return abs(self.gap) <= 0.5

    @property
    def cut(self) -> bool:
        """Whether cutting the computed value short gives the printed digits."""
        return 0 <= (self.gap if self.computed >= 0 else -self.gap) < 1

    @property
    def agrees(self) -> bool:
        """Whether the printed digits are the computed value's, rounded or cut."""
        return self.rounded or self.cut

    @property
    def digits(self) -> str:
        """The computed value in the printed style, with two digits more."""
        if "e" in self.printed.lower():
            return f"{steady(self.computed):.{len(Decimal(self.printed).as_tuple().digits) + 1}e}"
        return f"{steady(self.computed):z.{2 - self._place}f}"


def expect(
    item: str, computed: ArrayLike, expected: ArrayLike, *, rtol: float = 1e-9, atol: float = 0.0
) -> None:
    """Fail the cell, naming the item and both values, unless they agree.

    Parameters
    ----------
    item : str
        What is being checked, such as ``"Table 2, load 0.9"``.
    computed : float or array
    expected : float, array or str
        A string is read as printed digits (see `Compared`), and needs no tolerance.
    rtol, atol : float
        Numbers agree if they differ by at most ``atol + rtol * abs(expected)``.

    Examples
    --------
    >>> expect("Table 1", 19.951654, "19.9516")
    >>> expect("Table 2", 10.230579, "12.9965")
    Traceback (most recent call last):
    AssertionError: Table 2: computed 10.230579, expected 12.9965
    """
    values = np.asarray(computed, dtype=float)
    if isinstance(expected, str):
        agrees = Compared(expected, values.item()).agrees
    else:
        # Broadcasting one way only: an empty or short result must not pass.
        targets = np.asarray(expected, dtype=float)
        fits = values.size > 0 and targets.shape in ((), values.shape)
        agrees = fits and np.allclose(values, targets, rtol=rtol, atol=atol)
    if not agrees:
        shown = np.asarray(expected).tolist()
        raise AssertionError(f"{item}: computed {values.tolist()}, expected {shown}")
