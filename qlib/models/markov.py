"""Classes and stationary laws of small Markov chains, given by rates or by probabilities."""

from __future__ import annotations

import numpy as np

from qlib.models.base import Array


def generator(rates: Array) -> Array:
    """`rates` with the diagonal rebuilt, since a self-loop cancels there only to rounding."""
    moves = rates - np.diag(rates.diagonal())
    return moves - np.diag(moves.sum(axis=1))


def reachable(rates: Array) -> Array:
    """A boolean matrix: can state i reach state j, in any number of steps or none?"""
    reach = rates > 0
    np.fill_diagonal(reach, True)
    while not reach.all():
        steps = reach.astype(np.float32)
        wider = steps @ steps > 0
        if (wider == reach).all():
            break
        reach = wider
    return reach


def closed_classes(rates: Array) -> list[Array]:
    """The states of each class that the chain cannot leave."""
    reach = reachable(rates)
    if reach.all():
        return [np.arange(len(rates))]
    recurrent = (reach <= reach.T).all(axis=1)
    leaders = np.unique(reach[recurrent].argmax(axis=1))
    return [np.flatnonzero(reach[leader]) for leader in leaders]


def stationary(rates: Array) -> Array:
    """The stationary law of a chain with one closed class, by GTH elimination.

    Only off-diagonal entries are read and nothing is subtracted, so every entry keeps its
    relative accuracy. Transient states get 0.
    """
    (states,) = closed_classes(rates)
    work = rates[states][:, states].astype(float)
    for k in range(len(states) - 1, 0, -1):
        work[:k, k] /= work[k, :k].sum()
        work[:k, :k] += work[:k, k, None] * work[k, :k]
    weights = np.ones(len(states))
    for k in range(1, len(states)):
        weights[k] = weights[:k] @ work[:k, k]
    law = np.zeros(len(rates))
    law[states] = weights / weights.sum()
    return law
