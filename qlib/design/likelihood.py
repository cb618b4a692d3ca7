"""The likelihood of an MMPP and its gradient. Importing this module imports numba."""

import numpy as np

from qlib.models.base import Array
from qlib.simulation.loops import compiled


@compiled
def _filter(start: Array, decay: Array, jump: Array) -> tuple[Array, float]:
    """The vectors x[k+1] = (x[k] * decay[k]) @ jump, rescaled, and the log of the scale lost."""
    n, m = decay.shape
    x, lost = np.zeros((n + 1, m), decay.dtype), 0.0
    for j in range(m):
        x[0, j] = start[j]
    for k in range(n):
        size = 1e-300
        for j in range(m):
            for i in range(m):
                x[k + 1, j] += x[k, i] * decay[k, i] * jump[i, j]
            size += abs(x[k + 1, j].real) + abs(x[k + 1, j].imag)
        for j in range(m):
            x[k + 1, j] *= 1 / size
        lost += np.log(size)
    return x, lost


def log_likelihood(parameters: Array, gaps: Array) -> tuple[float, Array]:
    """The log of ``a exp(C t1) D ... exp(C tn) D 1``, with `a` uniform, and its gradient.

    `parameters` is a matrix of logarithms: arrival rates on the diagonal, switching rates off
    it. The work is done in the eigenvectors of C, where each exponential is diagonal.
    """
    rates = np.exp(parameters)
    D = np.diag(rates.diagonal())
    w, V = np.linalg.eig(rates - D - np.diag(rates.sum(axis=1)))
    if not w.imag.any():
        w, V = w.real, V.real
    inverse, slowest = np.linalg.inv(V), w.real.max()
    decay = np.exp(np.outer(gaps, w - slowest))
    jump, end = inverse @ D @ V, inverse.sum(axis=1)
    before, lost = _filter(V.mean(axis=0), decay, jump)
    after = _filter(jump @ end, decay[::-1].copy(), jump.T.copy())[0][-2::-1]
    value = lost + slowest * gaps.sum() + np.log(abs(before[-1] @ end))

    before = before[:-1] / np.einsum("ki,ki,ki->k", before[:-1], decay, after)[:, None]
    at_arrival = (before * decay).T @ after
    # The derivative of exp(C t) holds the divided differences of exp(w t).
    apart = w[:, None] - w
    equal = np.abs(apart) < 1e-8 * np.abs(w)
    within = np.where(
        equal,
        (before * decay * gaps[:, None]).T @ after,
        (at_arrival - before.T @ (decay * after)) / np.where(equal, 1, apart),
    )
    by_C, arrivals = ((V @ part.T @ inverse).T.real for part in (within, at_arrival))
    # Each entry is the expected count of its event less its rate times the time in its phase.
    counts = rates * by_C
    np.fill_diagonal(counts, arrivals.diagonal())
    return float(value), counts - rates * by_C.diagonal()[:, None]
