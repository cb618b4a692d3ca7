import math

import pytest

import qlib.notebook as nb
from qlib.simulation.estimates import Estimate


@pytest.mark.parametrize(
    ("parts", "text"),
    [
        ((0.5, 0.47, 0.51), "0.500 ± 0.030"),
        ((12345.6, 12000, 12700), "12350 ± 350"),
        ((0, 0, 4.2e-6), "(0.0 ± 4.2)e-06"),
        ((0, 0, 0), "0 ± 0"),
        ((2, 2, 2 + 4e-16), "2 ± 0"),
        ((2, 0, math.inf), "2 ± ∞"),
    ],
)
def test_estimate_shows_as_many_digits_as_it_knows(outputs, parts, text):
    nb.table("T", ["a"], [[Estimate(*parts)]])
    assert f">{text}<" in outputs[0]["text/html"]


@pytest.mark.parametrize(
    "estimates", [Estimate([1, 2], [0, 1.5], [3, 4]), [Estimate(1, 0, 3), Estimate(2, 1.5, 4)]]
)
def test_error_bars_span_the_intervals(estimates):
    _, ax = nb.figure()
    nb.error_bars(ax, [5, 6], estimates, color="C1")
    bars = [bar.tolist() for bar in ax.collections[0].get_segments()]
    assert bars == [[[5, 0], [5, 3]], [[6, 1.5], [6, 4]]]
