"""The matrix Pollaczek-Khinchine formula, for the workload of a queue that turns nobody away.

With b the transform of a service, the workload at a random time has, by phase, the transform

    w(s) (s I + D(b(s))) = s y(s).

The row y has a term for each way in which the workload stalls or jumps when no customer brings
it: the pauses, each vacation, and the setup that sleep commits to.

References
----------
D. M. Lucantoni, K. S. Meier-Hellstern and M. F. Neuts, "A single-server queue with server
vacations and a class of non-renewal arrival processes", Advances in Applied Probability 22(3),
676-705, 1990.
"""

import numpy as np

from qlib.models import markov
from qlib.models.base import Array
from qlib.numerics import series
from qlib.solvers.bmap_g1.arrival_counts import NEGLIGIBLE
from qlib.solvers.bmap_g1.regeneration import SteadyState, Transforms


def workload_transform(state: SteadyState, s: Array, transforms: Transforms) -> Array:
    """The rate of arrivals, weighted by exp(-s workload).

    The workload that an arrival finds is its wait, were the server to wake at the first chance:
    the residual service, setup or vacation, a setup to come, and the services ahead.
    """
    bmap = state.bmap
    idle = state.idle
    b, b_survival = transforms["busy"]
    y = series.evaluate(idle.dormant, b)[:, 0]
    if state.stages.vacation:
        y += series.evaluate(idle.vacations, b)[:, 0] * transforms["vacation"][1][:, None]
    if state.stages.setup:
        setup, survival = (part[:, None] for part in transforms["setup"])
        y = y * setup + idle.falls_asleep[0] * survival
    y += idle.ready[0]
    tails = series.trimmed(bmap.batch_tails, NEGLIGIBLE * bmap.batch_tails.max())
    tails = series.evaluate(tails, b)
    own_batch = tails.sum(axis=2)
    # D(b) = D(1) - (1 - b) tails(b), and 1 - b = s b_survival.
    balance = s[:, None, None] * (bmap.identity - b_survival[:, None, None] * tails)
    balance += markov.generator(bmap.D.sum(axis=0))
    # Summing the equations gives one that can be divided by s, and so does not cancel.
    balance[:, :, -1] = 1 - b_survival[:, None] * own_batch
    sources = y * s[:, None]
    sources[:, -1] = y.sum(axis=1)
    workload = np.linalg.solve(balance.mT, sources[:, :, None])[:, :, 0]
    return (workload * own_batch).sum(axis=1)
