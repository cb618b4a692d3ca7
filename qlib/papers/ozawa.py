"""The formulas of Ozawa (2004) for the MAP/MSP/1 queue, under the paper's numbers.

The server's first `s1` phases are the secondary ones, J1, and the rest the primary ones, J2.
A phase of the queue is a pair (server, arrivals), in Kronecker order. A distribution by level
is an array with one row for each of the levels 0, 1, 2, ... and one column for each phase.

References
----------
T. Ozawa, "Analysis of queues with Markovian service processes", Stochastic Models 20(4),
391-413, 2004.
"""

import numpy as np
from numpy import eye, kron
from numpy.linalg import inv

from qlib.models import checks
from qlib.models.base import Array
from qlib.models.durations import PhaseType
from qlib.models.errors import ConvergenceError, ModelError
from qlib.models.service_processes import MSP, MSPQueue


def classify(server: MSP, s1: int) -> tuple[str, ...]:
    """The types of sections 2.3 and 4 that an MSP belongs to.

    They are exhaustive (EX), non-preemptive (NP), vacation (VA), independent phase-type
    services (IID) and homogeneous (HM).

    >>> import qlib as q
    >>> classify(q.msp.bernoulli_vacation(q.Erlang(2, 1), q.Erlang(3, 1), 0.5), s1=3)
    ('NP', 'VA', 'IID', 'HM')
    """
    if not isinstance(server, MSP):
        raise ModelError(f"server={checks.shown(server)} is not an MSP; give one from qlib.msp.")
    S = server.S
    T = server.T
    U = server.U
    s1 = checks.whole_number("s1", s1, most=len(S) - 1)
    stays = not (S[s1:, :s1].any() or U[s1:, :s1].any())
    EX = stays and not T[s1:, :s1].any()
    NP = stays and (U[s1:, s1:] == eye(len(S) - s1)).all()
    # In the form (6), every way of starting a primary service is a multiple of one row, beta_2.
    starts = np.vstack([S[:s1], T, U[:s1], server.U_empty])[:, s1:]
    starts = starts[starts.any(axis=1)]
    starts /= starts.sum(axis=1, keepdims=True)
    IID = (EX or NP) and np.allclose(starts, starts[:1], rtol=1e-12, atol=0)
    HM = np.array_equal(server.U_empty, U[:s1])
    types = {"EX": EX, "NP": NP, "VA": not T[:s1].any(), "IID": IID, "HM": HM}
    return tuple(name for name, holds in types.items() if holds)


def _powers(start: Array, R: Array, count: int) -> Array:
    """The first `count` of start, start R, start R^2, ..."""
    rows = [start]
    while len(rows) < count:
        rows.append(rows[-1] @ R)
    return np.array(rows)[:count]


def _sojourn_times(down: Array, local: Array, up: Array) -> Array:
    """N = (-local - up G)^-1, where G is the least solution of down + local G + up G^2 = 0.

    The blocks are square and hold rates; probability may leak from them. G comes from
    logarithmic reduction, each step of which doubles the levels that a path may climb.

    References
    ----------
    G. Latouche and V. Ramaswami, "A logarithmic reduction algorithm for quasi-birth-death
    processes", Journal of Applied Probability 30(3), 1993.
    """
    climbed = rise = inv(-local) @ up
    G = fall = inv(-local) @ down
    while climbed.max() > 1e-17:  # the paths that G still leaves out are lost in its rounding
        returns = inv(eye(len(up)) - rise @ fall - fall @ rise)
        rise = returns @ rise @ rise
        fall = returns @ fall @ fall
        G = G + climbed @ fall
        climbed = climbed @ rise
    return inv(-local - up @ G)


class Solution:
    """The matrix-geometric solution (2)-(5), cut into the blocks of section 2.3.

    `down`, `local` and `up` are the repeating blocks of the generator (1), and N comes from the
    whole chain at once. Blocks are indexed as in the paper: `N[1, 1]`, `R[2, 2]`, `G[1, 2]`,
    `K[1, 2]`; `K_hat` and `K_hat_empty` are the hatted matrices of Lemma 2.
    """

    def __init__(self, queue: MSPQueue, s1: int) -> None:
        if not isinstance(queue, MSPQueue):
            raise ModelError(f"queue={checks.shown(queue)} is not an MSPQueue; give one.")
        queue.require_stable()
        self.queue = queue
        server = queue.service
        self.types = classify(server, s1)
        C, D = queue.arrivals.matrices[:2]
        self.D = D
        same = eye(len(C))
        self.J = J = {1: slice(s1 * len(C)), 2: slice(s1 * len(C), None)}
        self.local, empty = (
            kron(S, same) + kron(eye(len(S)), C) for S in (server.S, server.S_empty)
        )
        self.up = kron(server.U, D)
        self.down = kron(server.T, same)

        N = self._sojourns()
        self._R = R = self.up @ N  # (3)
        self.N, self.R, self.G = map(self.blocks, (N, R, N @ self.down))
        first = kron(server.U_empty, D) @ N
        # One of the balance equations (4) is redundant, and (5) takes its place.
        balance = empty + first @ kron(server.T_empty, same)
        balance[:, 0] = 1 + (first @ inv(eye(len(R)) - R)).sum(axis=1)
        self.pi0 = inv(balance)[0]
        self._pi1 = self.pi0 @ first

        self.K, self.K_hat, self.K_hat_empty = {}, {}, {}
        U = kron(server.U, same)
        U_empty = kron(server.U_empty, same)
        for i, j in (1, 2), (2, 1):
            K = self.K[i, j] = self.N[i, j] @ inv(self.N[j, j])
            self.K_hat[i, j] = U[J[i], J[i]] @ K + U[J[i], J[j]]
            self.K_hat_empty[i, j] = U_empty[:, J[i]] @ K + U_empty[:, J[j]]

    def _sojourns(self) -> Array:
        return _sojourn_times(self.down, self.local, self.up)

    def blocks(self, M: Array) -> dict[tuple[int, int], Array]:
        """M11, M12, M21 and M22."""
        return {(i, j): M[self.J[i], self.J[j]] for i in self.J for j in self.J}

    def _on_arrival(self, K: Array) -> Array:
        """(I x D) K."""
        return kron(eye(len(K) // len(self.D)), self.D) @ K

    def levels(self, top: int) -> Array:
        """(2): pi(1), ..., pi(top), after a row of zeros for level 0."""
        return np.vstack([0 * self._pi1, _powers(self._pi1, self._R, top)])

    def _fed(self, j: int, first: Array, feed: Array) -> Array:
        """The common form of (9), (10), (15), (16): first R^(l-1) + sum of feed(k) R^(l-1-k)."""
        rows = [0 * first, first]
        for inflow in feed[1:-1]:
            rows.append(rows[-1] @ self.R[j, j] + inflow)
        return np.array(rows)

    def lemma_1(self, j: int, other: Array) -> Array:
        """(9) or (10): pi_j by level, from the `other` part of the distribution."""
        return self._fed(j, self._pi1[self.J[j]], other @ self.R[3 - j, j])

    def lemma_2(self, j: int, other: Array) -> Array:
        """(15) or (16): pi_j by level, from the `other` part of the distribution."""
        opening, later = (self._on_arrival(K[3 - j, j]) for K in (self.K_hat_empty, self.K_hat))
        return self._fed(j, self.pi0 @ opening @ self.N[j, j], other @ later @ self.N[j, j])

    def middle_factor(self) -> Array:
        """(I x D) K_hat_12, the rates of the arrivals that primary service takes over."""
        return self._on_arrival(self.K_hat[1, 2])

    def last_factor(self, z: complex) -> Array:
        """z N_22 (I - z R_22)^-1."""
        return z * self.N[2, 2] @ inv(eye(len(self.N[2, 2])) - z * self.R[2, 2])


class BlockSolution(Solution):
    """Section 6.1: the same solution for an MSP of EX-type, with N built block by block as in (22).

    It departs from the print in one way. The paper's equations for N_11 and N_0 have a common
    left factor U x D, which may be singular and then hides rows of the unknown. We cancel it.

    >>> import qlib as q
    >>> server = q.msp.setup(q.Exponential(mean=1), q.Exponential(mean=2))
    >>> BlockSolution(q.MSPQueue(q.Poisson(0.5), server), s1=1).queue_length(1).round(9).tolist()
    [0.25, 0.25]
    """

    def _sojourns(self) -> Array:
        if not {"EX", "HM"} <= set(self.types):
            raise ModelError(f"service is of types {self.types}; give one of EX and HM-type.")
        down, local, up = map(self.blocks, (self.down, self.local, self.up))
        N11, N0 = (_sojourn_times(down[j, j], local[j, j], up[j, j]) for j in (1, 2))
        G11 = N11 @ down[1, 1]
        G22 = N0 @ down[2, 2]
        P1, P2, P3 = (inv(-local[1, 1]) @ M for M in (local[1, 2], up[1, 2], up[1, 1]))
        K12 = constant = P1 + P2 @ G22 + P3 @ N11 @ down[1, 2]
        for _ in range(100_000):
            before = K12
            K12 = constant + P3 @ (G11 @ K12 + K12 @ G22)
            if (K12 - before).max() <= 1e-15 * K12.max():  # it rises until rounding stops it
                return np.block([[N11, K12 @ N0], [0 * K12.T, N0]])
        raise ConvergenceError("The iteration of section 6.1 did not settle; use Solution.")

    def secondary(self, top: int) -> Array:
        """(25): pi_1 by level, the first factor of (26)."""
        return _powers(self.pi0, self.R[1, 1], top + 1)

    def busy_profile(self, top: int) -> Array:
        """N_0 R_0^(l-1) by level l: the coefficients of the last factor of (26)."""
        return np.concatenate([[0 * self.N[2, 2]], _powers(self.N[2, 2], self.R[2, 2], top)])

    def primary(self, top: int, launched: slice = slice(None)) -> Array:
        """(26): pi_2 by level, as the convolution of the three factors.

        `launched` keeps only the terms from these levels of the first factor.
        """
        handed = self.secondary(top) @ self.middle_factor()
        profile = self.busy_profile(top)
        total = np.zeros_like(handed)
        for k in range(top + 1)[launched]:
            total[k:] += handed[k] @ profile[: top + 1 - k]
        return total

    def queue_length(self, top: int) -> Array:
        """The chances of 0, ..., top customers, from (25) and (26)."""
        return self.secondary(top).sum(axis=1) + self.primary(top).sum(axis=1)


def base_levels(rate: float, service: PhaseType, top: int) -> Array:
    """Section 5.2.3: (1 - rho_0) beta_2 R_0^l, the M/PH/1 queue by level and phase."""
    beta = service.initial
    R0 = rate * inv(rate * (eye(len(beta)) - beta) - service.generator)
    return _powers((1 - rate * service.mean()) * beta, R0, top + 1)


def decomposition(secondary: Array, reached: Array, base: Array) -> Array:
    """(32): the queue length, from pi_1 by level, the column k_12, and the base model's law.

    With `reached` all ones this is Fuhrmann and Cooper's decomposition, (36).
    """
    kept = secondary @ (1 - reached)
    return kept + np.convolve(secondary @ reached, base / base[0])[: len(kept)]
