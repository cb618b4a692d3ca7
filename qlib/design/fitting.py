"""Fit an arrival process to a log."""

import numpy as np
from numpy.typing import ArrayLike

from qlib.models import checks, markov
from qlib.models.arrivals import MMPP
from qlib.models.base import Array
from qlib.models.errors import ConvergenceError, ModelError
from qlib.models.logs import arrival_times

_TRIAL_GAPS = 50_000  # the starting points compete on no more gaps than this


def fit_mmpp(times: ArrayLike, phases: int = 2) -> MMPP:
    """Fit a Markov-modulated Poisson process to arrival times by maximum likelihood.

    The likelihood of gaps t1, ..., tn is ``a exp(C t1) D ... exp(C tn) D 1``, with every phase
    equally likely at the start. L-BFGS climbs it from four fixed starting points, so the
    fit is repeatable; like any such fit, it may be a local maximum.

    Ties would make the likelihood unbounded. If there are any, each time is moved by a seeded
    uniform amount within one tick of the log's clock, taken to be its smallest positive gap.

    Parameters
    ----------
    times : array_like
        Arrival times in order, at least ten for each phase.
    phases : int
        From 1, a Poisson process, to 4.

    Returns
    -------
    MMPP
        With its phases in order of rising rate. Check it with `replay` before relying on it.

    Examples
    --------
    >>> gaps = np.tile([1.0] * 50 + [0.01] * 50, 20)
    >>> fit_mmpp(np.cumsum(gaps), phases=2).rates.round(-1)
    array([  0., 100.])
    """
    times = arrival_times(times)
    phases = checks.whole_number("phases", phases, most=4)
    gaps = np.diff(times)
    if phases == 1:
        return MMPP([[0.0]], [1 / gaps.mean()])
    if len(times) < 10 * phases:
        raise ModelError(
            f"times has {len(times)} arrivals, too few for phases={phases}; "
            f"give at least {10 * phases}, or fewer phases."
        )
    if not gaps.all():
        tick = gaps[gaps > 0].min()
        gaps = np.diff(np.sort(times + tick * np.random.default_rng(0).random(len(times))))
    scale = gaps.mean()
    gaps = gaps / scale
    trial = gaps[:_TRIAL_GAPS]
    climbs = [_climb(_start(gaps, phases, run), trial) for run in (1, 2, 20, 200)]
    best = min(climbs, key=lambda climb: climb[0])[1]
    if len(gaps) > len(trial):
        best = _climb(best, gaps)[1]
    order = np.argsort(best.diagonal())
    found = np.exp(best[np.ix_(order, order)]) / scale
    return MMPP(markov.generator(found), found.diagonal())


def _start(gaps: Array, phases: int, run: int) -> Array:
    """Log rates of phases that last `run` arrivals and span the rates seen over such runs."""
    run = min(run, len(gaps) // (2 * phases))
    means = np.sort(gaps[: len(gaps) // run * run].reshape(-1, run).mean(axis=1))
    log_rates = -np.log([part.mean() + 1e-6 for part in np.array_split(means, phases)])
    log_rates -= 0.1 * np.arange(phases)  # phases that start alike would stay alike
    return log_rates[:, None] - np.log(run * phases) * (1 - np.eye(phases))


def _climb(start: Array, gaps: Array) -> tuple[float, Array]:
    """Minus the log-likelihood at the maximum above `start`, and the log rates there."""
    from scipy.optimize import minimize

    from qlib.design.likelihood import log_likelihood

    def objective(flat: Array) -> tuple[float, Array]:
        value, gradient = log_likelihood(flat.reshape(start.shape), gaps)
        return -value / len(gaps), -gradient.ravel() / len(gaps)

    # Slower events are not seen in the log; faster ones would spoil the eigenvalues.
    bounds = [(np.log(1e-3 / len(gaps)), np.log(1e7))] * start.size
    options = {"ftol": 1e-11, "gtol": 1e-7, "maxiter": 1000, "maxcor": 30}
    with np.errstate(under="ignore"):
        found = minimize(
            objective, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    if not (np.isfinite(found.fun) and (found.success or np.abs(found.jac).max() < 1e-3)):
        raise ConvergenceError(f"The fit of {len(start)} phases did not settle; try fewer phases.")
    return found.fun, found.x.reshape(start.shape)
