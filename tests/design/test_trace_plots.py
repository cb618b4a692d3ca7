"""The curves of a fit against closed forms, and against a long log drawn from it."""

import numpy as np
import pytest

import qlib as q
import qlib.notebook as nb
from qlib.simulation.paths import sample_path

TIMES = np.random.default_rng(0).exponential(size=2000).cumsum()


@pytest.mark.parametrize("switch", [1e-9, 0.05, 1e5])
def test_two_phases_have_the_textbook_dispersion(switch):
    fit = q.MMPP([[-switch, switch], [switch, -switch]], [1, 5])
    window, dispersion = nb.trace_against_fit(TIMES, fit).axes[0].lines[1].get_data()
    x = 2 * switch * window
    growth = np.where(x < 1e-4, x / 2 - x**2 / 6, 1 + np.expm1(-x) / x)
    np.testing.assert_allclose(dispersion, 1 + 4 / (3 * switch) * growth, rtol=1e-7)


def test_a_long_log_follows_the_curves_of_its_process():
    fit = q.MAP([[-1.1, 0.05], [0.1, -8.3]], [[1, 0.05], [0.2, 8]])
    times = sample_path(q.Queue(fit, q.Deterministic(0.01)), 800_000, 1).arrival_times
    counts, gaps = ([line.get_ydata() for line in ax.lines] for ax in _panels(times, fit))
    np.testing.assert_allclose(counts[0][:12], counts[1][:12], rtol=0.06)
    np.testing.assert_allclose(*gaps, atol=0.012)
    assert gaps[1][0] > 0.2


def test_a_clock_has_no_correlation_to_show():
    counts, gaps = _panels(0.1 * np.arange(500), q.Poisson(10))
    assert max(counts.lines[0].get_ydata()) < 1 and set(counts.lines[1].get_ydata()) == {1}
    assert not np.any([line.get_ydata() for line in gaps.lines])


def test_names_stay_text():
    names = ["_first", r"$\nonsense{$ <b>"]
    drawn = nb.trace_against_fit(TIMES, dict.fromkeys(names, q.Poisson(1)))
    nb.figures.render(drawn)
    assert [text.get_text() for text in drawn.legends[0].get_texts()] == ["Log", *names]


@pytest.mark.parametrize(
    ("times", "fit", "message"),
    [
        (TIMES[:9], q.Poisson(1), "at least 50"),
        (TIMES, q.Poisson(1, {2: 1}), "batches"),
        (TIMES, 3, "fits=3"),
    ],
)
def test_bad_input(times, fit, message):
    with pytest.raises(q.ModelError, match=message):
        nb.trace_against_fit(times, fit)


def _panels(times, fit):
    return nb.trace_against_fit(times, fit).axes
