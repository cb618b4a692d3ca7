"""The comparisons behind the verdicts on Ozawa (2004).

The paper's identities are held against `brute_force`, which solves the generator (1), cut at a
high level, as one linear system and knows nothing of N, R or the blocks.
"""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import qlib as q
from qlib.notebook import Finding, Verdict
from qlib.papers import ozawa as paper

TOLERANCE = 1e-10
TOP = 50
POINTS = (0.3, 0.9, 1.0, -0.8, 0.6 + 0.7j)  # where generating functions are compared
ARRIVALS = q.MMPP([[-0.5, 0.5], [0.8, -0.8]], [0.5, 1.5])
POISSON = q.Poisson(ARRIVALS.mean_rate)
SERVICE, VACATION = q.Erlang(2, mean=1), q.Erlang(2, mean=10)
SPEEDS, FIRST_MEANS = (0, 0.4, 0.8, 1), (1, 5, 10)

# One example of each kind in section 2.4: the server, its number of secondary phases, and the
# types that the section gives it.
QUICK, PAUSE = q.Erlang(2, mean=0.5), q.Erlang(2, mean=1)
EXAMPLES = {
    "Multiple vacations": (q.msp.multiple_vacations(QUICK, PAUSE), 2, "EX NP VA IID"),
    "Setup": (q.msp.setup(QUICK, PAUSE), 2, "EX NP VA IID"),
    "Bernoulli vacations": (q.msp.bernoulli_vacation(QUICK, PAUSE, 0.3), 2, "NP VA IID"),
    "On-off": (q.msp.on_off(QUICK, q.Erlang(2, mean=4), PAUSE), 4, "VA"),
    "Working, repeat": (q.msp.working_vacation(QUICK, PAUSE, 0.4, False), 4, "EX NP IID"),
    "Working, resume": (q.msp.working_vacation(QUICK, PAUSE, 0.4), 4, "EX NP"),
    "N-policy": (q.msp.n_policy(QUICK, 3), 3, "EX NP VA IID"),
    "Exceptional": (q.msp.exceptional_service(QUICK, [PAUSE] * 2), 4, "EX NP IID"),
}


def working(speed):
    """A queue of Figure 1(a)."""
    return q.MSPQueue(ARRIVALS, q.msp.working_vacation(SERVICE, VACATION, speed))


def exceptional(mean):
    """A queue of Figure 1(b)."""
    return q.MSPQueue(ARRIVALS, q.msp.exceptional_service(SERVICE, [q.Erlang(2, mean)] * 2))


def gap(a, b):
    """The largest absolute difference."""
    return float(np.abs(np.subtract(a, b)).max())


@cache
def brute_force(queue, top=200):
    """Level 0, and an array of the levels up to `top` whose row 0 is blank."""
    server, (C, D) = queue.service, queue.arrivals.matrices
    kron, same = sparse.kron, np.eye(len(C))
    first = sparse.eye(1, top)
    levels = (
        kron(sparse.eye(top), sparse.kronsum(C, server.S))
        + kron(sparse.eye(top, k=1), kron(server.U, D))
        + kron(sparse.eye(top, k=-1), kron(server.T, same))
    )
    Q = sparse.bmat(
        [
            [sparse.kronsum(C, server.S_empty), kron(first, kron(server.U_empty, D))],
            [kron(first.T, kron(server.T_empty, same)), levels],
        ]
    ).tocsc()
    # Every example keeps returning to its first state, so that state's weight can be 1.
    weights = np.r_[1.0, spsolve(Q[1:, 1:].T, -Q[[0], 1:].toarray().ravel())]
    empty, rest = np.split(weights / weights.sum(), [len(server.S_empty) * len(C)])
    return empty, np.vstack([np.zeros(rest.size // top), rest.reshape(top, -1)])


def parts(queue, s1):
    """The brute-force pi(0), and pi_1 and pi_2 by level."""
    empty, levels = brute_force(queue)
    return empty, *np.split(levels, [s1 * queue.arrivals.phases], axis=1)


def at(z, levels):
    """The generating function of a distribution by level."""
    return z ** np.arange(len(levels)) @ levels


def figure_gap(queues):
    """How far section 6.1 is from the engine on these curves."""
    levels = range(TOP + 1)
    return max(
        gap(paper.BlockSolution(x, 4).queue_length(TOP), q.solve(x).system_size.pmf(levels))
        for x in queues
    )


def limits_gap():
    """How far the curves that section 6.2 calls familiar are from those models, solved as Queue."""
    plain = q.Queue(ARRIVALS, SERVICE)
    resting = plain.replace(policy=q.Policy(vacation=VACATION))
    return max(
        gap(*(q.solve(x).system_size.pmf(range(TOP + 1)) for x in pair))
        for pair in [(working(0), resting), (working(1), plain), (exceptional(1), plain)]
    )


def blocks_gaps(queue, s1):
    """How far N0, N11 and K12 of section 6.1 are from the blocks of the direct solution."""
    ours, direct = paper.BlockSolution(queue, s1), paper.Solution(queue, s1)
    pairs = [(ours.N[b], direct.N[b]) for b in [(2, 2), (1, 1)]]
    return [gap(*pair) for pair in [*pairs, (ours.K[1, 2], direct.K[1, 2])]]


def quadratic_gap(blocks):
    """What is left of the two equations of section 6.1, as printed, at N11 and N0."""
    up, local, down = map(blocks.blocks, (blocks.up, blocks.local, blocks.down))
    R = {b: up[b] @ blocks.N[b] for b in [(1, 1), (2, 2)]}
    return max(gap(up[b] + R[b] @ local[b], -R[b] @ R[b] @ down[b]) for b in R)


def equation_33_gap(queue, s1, as_printed=False):
    """What is left of (33), which is (34) if the server is of EX-type."""
    solution, D = paper.Solution(queue, s1), queue.arrivals.D
    G, N = solution.G[2, 2] + solution.G[2, 1] @ solution.K[1, 2], solution.N[2, 2]
    same = np.eye(len(N))
    arriving = np.kron(np.eye(len(N) // len(D)), D) + as_printed * same
    return gap(np.linalg.solve(-solution.blocks(solution.local)[2, 2], same + arriving @ G @ N), N)


def remarks_gap(queue, s1):
    """Remark 7, and Remark 4 if the server is of VA-type."""
    solution = paper.Solution(queue, s1)
    served = solution.G[1, 1].sum(1) + solution.N[1, 1] @ solution.blocks(solution.down)[1, 2].sum(
        1
    )
    hatted = solution.K_hat[1, 2], solution.K_hat_empty[1, 2]
    sure = [gap(K.sum(axis=1), 1) for K in hatted if "VA" in solution.types]
    return max([gap(solution.K[1, 2].sum(axis=1), 1 - served), *sure])


def general_gaps(queue, s1):
    """Lemmas 1 and 2, and (19) if the server is of HM-type."""
    solution, (empty, one, two) = paper.Solution(queue, s1), parts(queue, s1)
    hatted = [*solution.K_hat.values(), *solution.K_hat_empty.values()]
    excess = max(max(-K.min(), K.sum(axis=1).max() - 1) for K in hatted)  # if not substochastic
    gaps = {
        "Lemma 1": max(gap(solution.lemma_1(1, two), one), gap(solution.lemma_1(2, one), two)),
        "Lemma 2": max(
            gap(solution.lemma_2(1, two), one), gap(solution.lemma_2(2, one), two), excess
        ),
    }
    if "NP" in solution.types:
        gaps["(33)"] = equation_33_gap(queue, s1)
    if "HM" in solution.types:
        middle, last = solution.middle_factor(), solution.last_factor
        gaps["(19)"] = max(gap((empty + at(z, one)) @ middle @ last(z), at(z, two)) for z in POINTS)
    return gaps


def exhaustive_gaps(queue, s1):
    """Lemma 3, (26), (27) and section 6.1, with the last factor taken from the base model."""
    blocks, (empty, one, two) = paper.BlockSolution(queue, s1), parts(queue, s1)
    D, middle, share = queue.arrivals.D, blocks.middle_factor(), two.sum()
    opening = empty @ np.kron(queue.service.U_empty[:, :s1], D) @ blocks.N[1, 1]
    handed = empty @ np.kron(np.eye(s1), D) @ blocks.K_hat_empty[1, 2]
    lemma, normalized = [], []
    for z in POINTS:
        last = blocks.last_factor(z)
        first = z * opening @ np.linalg.inv(np.eye(len(middle)) - z * blocks.R[1, 1])  # (23)
        lemma += [gap(first, at(z, one)), gap((handed + first @ middle) @ last, at(z, two))]
        Y1, Y2 = (empty + at(z, one)) / (1 - share), at(z, two) / share
        normalized.append(gap(Y1 @ middle * (1 - share) / share @ last, Y2))
    return {
        "Lemma 3": max(lemma),
        "(26)": gap(blocks.primary(TOP), two[: TOP + 1]),
        "(27)": max(normalized),
        "Remarks 4 and 7": remarks_gap(queue, s1),
        "Section 6.1": max(*blocks_gaps(queue, s1), quadratic_gap(blocks)),
    }


def decomposed(queue, s1, service, conditional=False):
    """What (36), or (32) if `conditional`, gives on levels 0 to TOP, assumptions met or not."""
    solution = paper.Solution(queue, s1)
    secondary = solution.levels(TOP)[:, solution.J[1]]
    secondary[0] = solution.pi0.reshape(-1, secondary.shape[1]).sum(axis=0)
    reached = solution.K[1, 2].sum(axis=1) if conditional else np.ones(secondary.shape[1])
    base = q.MSPQueue(queue.arrivals, q.msp.exceptional_service(service, []))
    return paper.decomposition(secondary, reached, q.solve(base).system_size.pmf(range(TOP + 1)))


def poisson_gaps(server, s1):
    """Lemma 4, (32) and (36), each where the paper claims it."""
    queue, types = q.MSPQueue(POISSON, server), set(paper.classify(server, s1))
    empty, one, two = parts(queue, s1)
    exact, gaps = np.r_[empty.sum(), (one.sum(1) + two.sum(1))[1 : TOP + 1]], {}
    if {"EX", "IID", "HM"} <= types and (server.U[:s1, :s1] == np.eye(s1)).all():
        gaps["(32)"] = gap(decomposed(queue, s1, QUICK, conditional=True), exact)
    if {"NP", "VA", "IID"} <= types:
        base = paper.base_levels(POISSON.rate, QUICK, 200)
        busy = [(at(z, base) - base[0]) / base[0].sum() for z in POINTS]
        resting = [empty.sum() + at(z, one).sum() for z in POINTS]
        gaps["Lemma 4"] = max(
            gap(a * b, at(z, two)) for a, b, z in zip(resting, busy, POINTS, strict=True)
        )
        gaps["(36)"] = gap(decomposed(queue, s1, QUICK), exact)
    return gaps


@cache
def identity_gaps():
    """For each result, its largest error on each example that meets its assumptions."""
    found = {}
    for name, (server, s1, _) in EXAMPLES.items():
        queue = q.MSPQueue(ARRIVALS, server)
        gaps = general_gaps(queue, s1) | poisson_gaps(server, s1)
        if "EX" in paper.classify(server, s1):
            gaps |= exhaustive_gaps(queue, s1)
        for result, error in gaps.items():
            found.setdefault(result, {})[name] = error
    return found


def types_agree():
    """Has each example just the types of section 2.4, and is HM claimed rightly in 6.2?"""
    listed = all(
        set(paper.classify(server, s1)) - {"HM"} == set(stated.split())
        for server, s1, stated in EXAMPLES.values()
    )
    figure = [working(0.4).service, exceptional(5).service]
    return listed and all({"EX", "HM"} <= set(paper.classify(server, 4)) for server in figure)


_BLOCKS, _FACTORS = "Solving block by block", "Three factors"
_LEMMAS, _SUMS = "Every identity on every example", "When the queue is a sum of two"
CLAIMS = {
    "Lemma 1": ("Either part of the distribution determines the other", _LEMMAS),
    "Lemma 2": ("The link between the two parts is substochastic", _LEMMAS),
    "Lemma 3": ("Under exhaustive service the last factor is the base model's", _LEMMAS),
    "Lemma 4": ("With Poisson arrivals the primary part is a product of two queues", _LEMMAS),
    "(19)": ("The primary part is a product of three factors", _FACTORS),
    "(26)": ("The factors are two separate models and their link", _FACTORS),
    "(27)": ("The factorization holds for the conditional laws too", _FACTORS),
    "(32)": ("With Poisson arrivals the queue length is a conditional sum", _SUMS),
    "(36)": ("With Poisson arrivals and true vacations it is an independent sum", _SUMS),
    "Remarks 4 and 7": ("The row sums of the link are as stated", _LEMMAS),
    "Section 6.1": ("$N_0$, $N_{11}$ and $K_{12}$ match the direct solution", _BLOCKS),
}


def findings():
    """One finding for each figure and principal result."""
    gaps, found = identity_gaps(), []

    def add(item, holds, verdict, summary, section):
        if not holds:
            verdict, summary = Verdict.DOES_NOT_HOLD, f"We could not confirm this: {summary}"
        found.append(Finding("ozawa", item, verdict, summary, section))

    add(
        "Figure 1(a)",
        figure_gap(map(working, SPEEDS)) < TOLERANCE and limits_gap() < 1e-9,
        Verdict.REDRAWN,
        "Our copy has no picture, so the four curves come from the stated settings. The paper's "
        "algorithm and the engine agree on levels 0 to 50.",
        "Figure 1",
    )
    add(
        "Figure 1(b)",
        figure_gap(map(exceptional, FIRST_MEANS)) < TOLERANCE,
        Verdict.REDRAWN,
        "The three curves for exceptional service, drawn and checked in the same way.",
        "Figure 1",
    )
    add(
        "Types in section 2.4",
        types_agree(),
        Verdict.REPRODUCED,
        f"All {len(EXAMPLES)} examples have the types that the paper gives them.",
        "Five types of server",
    )
    for result, (claim, section) in CLAIMS.items():
        add(
            f"Equation {result}" if result.startswith("(") else result,
            max(gaps[result].values()) < TOLERANCE,
            Verdict.REPRODUCED,
            f"{claim}: checked on {len(gaps[result])} models.",
            section,
        )
    printed = equation_33_gap(working(0.4), 4, as_printed=True)
    add(
        "Equations (33) and (34)",
        max(gaps["(33)"].values()) < TOLERANCE,
        Verdict.REPRODUCED if printed < TOLERANCE else Verdict.CORRECTED,
        r"They hold with $I \otimes D$, where our copy has $I \oplus D$.",
        _LEMMAS,
    )
    load, printed = working(0.4).load, ARRIVALS.mean_rate * VACATION.mean()
    add(
        "Load in section 6.2",
        abs(load - 23 / 26) < TOLERANCE,
        Verdict.REPRODUCED if abs(printed - load) < TOLERANCE else Verdict.CORRECTED,
        r"It is 23/26 as stated, which is $\bar\lambda h_2$; our copy has $\bar\lambda h_1$.",
        "Figure 1",
    )
    return found
