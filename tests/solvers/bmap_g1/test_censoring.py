"""Censoring against the stationary law of the whole transition matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qlib.models import markov
from qlib.numerics import series
from qlib.solvers.bmap_g1.censoring import by_censoring


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize(("jump", "decay"), [(3, 0.0), (300, 0.01), (300, 1.5), (130, 0.1)])
def test_a_first_row_of_any_length(phases, jump, decay):
    rng = np.random.default_rng(jump)
    capacity = 300
    first = (rng.random((phases, phases, jump)) * np.exp(-decay * np.arange(jump))).T
    service = (rng.random((phases, phases, 4)) * [1, 0.3, 0.03, 0.001]).T
    first, service = (x / x.sum(axis=(0, 2))[:, None] for x in (first, service))

    P = np.zeros((capacity, phases, capacity, phases))
    for level in range(capacity):
        low = max(level - 1, 0)
        row = series.capped(service if level else first, capacity - low)
        P[level, :, low : low + len(row)] = row.swapaxes(0, 1)
    expected = markov.stationary(P.reshape(capacity * phases, -1))

    found = by_censoring(first, service, capacity)[0].ravel()
    assert_allclose(found / found.sum(), expected, rtol=1e-10, atol=1e-250)
