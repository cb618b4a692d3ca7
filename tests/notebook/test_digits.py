import math

import pytest

from qlib import ModelError
from qlib.notebook import Compared, expect


@pytest.mark.parametrize(
    ("printed", "computed", "rounded", "cut"),
    [
        ("19.9516", 19.951654, False, True),
        ("19.9517", 19.951654, True, False),
        ("19.9515", 19.951654, False, False),
        ("-0.1436", -0.14368, False, True),
        ("-0.1436", -0.14352, False, False),
        ("0.50", 0.53, False, False),
        ("0.5", 0.53, True, True),
        ("0.3", 0.3 - 1e-16, True, True),
        ("0.2", 0.3 - 1e-16, False, False),
        ("1.23e-7", 1.238e-7, False, True),
        ("0.1", -0.1, False, False),
        ("1.0", math.nan, False, False),
        ("1.0", math.inf, False, False),
    ],
)
def test_verdict_comes_from_the_printed_digits(printed, computed, rounded, cut):
    cell = Compared(printed, computed)
    assert (cell.rounded, cell.cut, cell.agrees) == (rounded, cut, rounded or cut)


def test_computed_value_is_shown_with_two_more_digits():
    assert Compared("19.9516", 19.9516543).digits == "19.951654"
    assert Compared("1.23e-7", 1.23456e-7).digits == "1.2346e-07"


@pytest.mark.parametrize("printed", [0.5, "", "about 3", "nan"])
def test_printed_value_must_be_digits(printed):
    with pytest.raises(ModelError, match="as a string"):
        Compared(printed, 0.5)


@pytest.mark.parametrize(
    ("computed", "expected"),
    [(1.001, 1), (1e-20, 2e-20), ([1, 2], [1, 3]), ([], 1), (1, [1, 1]), (math.nan, math.nan)],
)
def test_expect_names_the_item_and_both_values(computed, expected):
    with pytest.raises(AssertionError, match=r"Table 9: computed .+, expected .+"):
        expect("Table 9", computed, expected)


def test_expect_takes_tolerances():
    assert expect("Table 9", [1.001, 0.999], 1, rtol=0.002) is None
    assert expect("Table 9", 1e-13, 0, atol=1e-12) is None
