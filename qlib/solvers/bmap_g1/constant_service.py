"""The waits of those who find a constant service under way, in a queue with a capacity.

In a queue that fills, these waits have finer detail than a Fourier series could resolve. But they
need no inversion. With services of length d and k whole ones ahead, a wait lies between k d and
(k + 1) d. So for 0 <= x < d, it exceeds k d + x if more than k are ahead, or if just k are and the
service under way is younger than d - x. This use of the counts is ours.
"""

import numpy as np

from qlib.models.base import Array
from qlib.models.durations import Deterministic
from qlib.models.progress import progress
from qlib.numerics import series
from qlib.numerics.atoms import SingularPart
from qlib.solvers.bmap_g1.finite_buffer import FiniteBuffer


def busy_waits(state: FiniteBuffer, served: bool) -> SingularPart:
    """Their part of the law of the wait, or of the sojourn if `served`."""
    d = state.queue.service.mean()
    starts, room = state.waiting["busy"]

    def come_by(age: float) -> Array:
        """The arrivals in a service before this age, by the earlier ones: (count, m, 1)."""
        return state.accepted(state.bmap.counts(Deterministic(age), room + 1)[1], room)

    at_least = np.append(series.tails(series.product(starts, come_by(d), room).ravel()), 0.0)

    def longer(t: float) -> float:
        k = int(t // d)
        if k + 1 >= len(at_least):
            return 0.0
        early = come_by(d - t % d)[: k + 1]
        return at_least[k + 1] + np.vdot(series.padded(starts, k + 1)[::-1][: len(early)], early)

    def transform(s: Array) -> Array:
        b = np.exp(-s * d)
        return state.state_wait("busy", s, b) * b**served / state.throughput

    return SingularPart(
        (np.array([served * d]), at_least[:1] / state.throughput),
        transform,
        lambda times: np.array([longer(t) for t in progress(times, "evaluating")]) / at_least[0],
    )
