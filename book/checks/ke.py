"""The verdicts on Ke, Huang and Chu (2010), as far as a partial copy allows.

The functions named after equations and remarks are our reading of the copy. Each is held
against the general engine, or against the closed forms that are derived afresh.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyval

import qlib as q
from qlib.notebook import Finding, Verdict
from qlib.papers.ke import ClosedForms, OneShape
from qlib.simulation.estimates import Estimate, ratio

BATCH = {1: 0.5, 2: 0.3, 3: 0.2}
POLICIES = [(1, 3), (4, 0), (4, 2), (4, 6), (7, math.inf)]
READINGS = ["exact dormant terms", "from (1) and (15)", "as in Remark 2"]
TERMS = 200  # enough for the sizes of these queues to sum to 1 within rounding


def workshop(N=4, J=6, vacation=2.0):
    """The chapter's example: threshold N, at most J exponential vacations of the given mean."""
    policy = q.Policy(N, q.Exponential(mean=vacation), J)
    return q.Queue(q.Poisson(0.3, batch=BATCH), q.Erlang(2, mean=1), policy)


def agree(found, expected):
    """Whether two numbers or arrays are the same to nine digits."""
    return bool(np.allclose(found, expected, rtol=1e-9, atol=0))


def vacation_start(j, N=4):
    """The probabilities that vacation j begins, with 0, ..., N - 1 present."""
    return ClosedForms(workshop(N, j)).v - ClosedForms(workshop(N, j - 1)).v


def as_read(queue, reading=READINGS[0]):
    """(29) and (32) with alpha for gamma, under one reading of phi, whose page is missing."""
    exact = ClosedForms(queue)
    once = np.convolve(exact.alpha, exact.pi)[: exact.N]
    twice = np.convolve(exact.alpha, once)[: exact.N]
    phi = dict(zip(READINGS, [None, twice / exact.alpha[0], once], strict=True))
    return OneShape(queue, phi=phi[reading])


@cache
def size_error(N, J, reading=READINGS[0]):
    """The relative error of (32); one too small to tell from rounding is 0."""
    queue = workshop(N, J)
    return round(as_read(queue, reading).mean_size() / ClosedForms(queue).mean_size() - 1, 12)


def gamma_sum(queue, vacations):
    """The sum of the gamma_n with which (16) gives this mean number of vacations a cycle."""
    empty = ClosedForms(queue).alpha[0]
    return (vacations - 1) * (1 - empty) / (1 - empty ** (queue.policy.max_vacations - 1))


def _away_and_empty(result):
    """Two figures in the ratio of vacations to cycles: a cycle is empty for one gap of arrivals."""
    away = float(result.time_shares["vacation"]) / result.queue.policy.vacation.mean()
    return away, float(result.system_size.pmf(0)) * result.queue.arrivals.rate


def vacations_a_cycle(queue):
    """The mean number of vacations in an idle period, from the engine."""
    away, empty = _away_and_empty(q.solve(queue))
    return away / empty


def simulated_gamma_sum(queue, runs=16, customers=100_000):
    """`gamma_sum` from independent simulations, whose spread gives the interval."""
    figures = [
        _away_and_empty(q.simulate(queue, customers, seed, progress=False)) for seed in range(runs)
    ]
    found = ratio(*np.transpose(figures))
    return Estimate(*gamma_sum(queue, np.array([found.value, found.low, found.high])))


def _batch_moments(forms):
    n = np.arange(len(forms.chi))
    return n @ forms.chi, n * (n - 1) @ forms.chi


def _ordinary_mean_size(forms):
    (mean, pairs), rate = _batch_moments(forms), forms.rate
    waiting = rate * pairs * forms.S.mean() + (rate * mean) ** 2 * forms.S.moment(2)
    return forms.load + waiting / (2 * (1 - forms.load))


def special_cases():
    """Rows of (case, quantity, the remark's formula, the engine)."""
    one, result = ClosedForms(workshop(1, 3)), q.solve(workshop(1, 3))
    empty, away = one.alpha[0], one.rate * one.V.mean()
    dormant = (1 - one.load) / (away / empty**3 * (1 - empty**3) / (1 - empty) + 1)
    extra = (1 - empty**3) * one.rate**2 * _batch_moments(one)[0] * one.V.moment(2)
    extra /= 2 * (away * (1 - empty**3) + empty**3 * (1 - empty))
    yield "N = 1", "dormant share", dormant, result.time_shares["dormant"]
    yield "N = 1", "chance of empty, (14)", dormant / empty**3, result.system_size.pmf(0)
    yield "N = 1", "mean size", _ordinary_mean_size(one) + extra, result.system_size.mean()

    none, result = ClosedForms(workshop(4, 0)), q.solve(workshop(4, 0))
    extra = np.arange(4) @ none.pi / none.pi.sum()
    yield "J = 0", "chance of empty", (1 - none.load) / none.pi.sum(), result.system_size.pmf(0)
    yield "J = 0", "mean size", _ordinary_mean_size(none) + extra, result.system_size.mean()

    many, result = ClosedForms(workshop(4, math.inf)), q.solve(workshop(4, math.inf))
    beta = [1.0]
    for n in range(1, 4):
        beta.append(many.alpha[1 : n + 1] @ beta[::-1] / (1 - empty))
    idle = many.V.mean() * sum(beta) / (1 - empty)
    yield "J = ∞", "mean idle period", idle, result.idle_period.mean()


def _section_4(queue):
    """(42) at z = 1/2, (43a), (43b), and the cross terms that (43b) leaves out."""
    forms = ClosedForms(queue)
    (mean, pairs), rate, V = _batch_moments(forms), forms.rate, forms.V
    empty, n = forms.alpha[0], np.arange(forms.N)
    # The paper's A and B are v and d without the idle periods that stay empty.
    A = forms.v * (n > 0) / (1 - empty**forms.J)
    B = (forms.d - empty**forms.J * forms.pi) / (1 - empty**forms.J)
    X = polyval(0.5, forms.chi)
    alpha = 1 / (1 + rate * V.mean() * (1 - X))  # the workshop's vacations are exponential
    pgf = (alpha - empty) / (1 - empty) + polyval(0.5, A) * (alpha - 1) + polyval(0.5, B) * (X - 1)
    vacations = 1 / (1 - empty) + A.sum()
    first = rate * mean * V.mean() * vacations + mean * B.sum()
    second = ((rate * mean) ** 2 * V.moment(2) + rate * pairs * V.mean()) * vacations
    cross = 2 * mean * (rate * V.mean() * n @ A + n @ B)
    return np.array([pgf, first, second + pairs * B.sum()]), np.array([0, 0, cross])


def start_figures(queue):
    """E[2^-Q], E[Q] and E[Q(Q - 1)] for the number Q present when service starts."""
    n = np.arange(TERMS)
    return np.array([0.5**n, n, n * (n - 1)]) @ ClosedForms(queue).sizes(TERMS)["start"]


def start_as_read(queue, *, empty_cycles=False, cross_terms=False):
    """`start_figures` by (42), (43a) and (43b), with either of our two corrections."""
    figures, cross = _section_4(queue)
    chance = empty_cycles * ClosedForms(queue).alpha[0] ** queue.policy.max_vacations
    dormant = start_figures(queue.replace(policy=queue.policy.replace(vacation=None)))
    return (1 - chance) * (figures + cross_terms * cross) + chance * dormant


def busy_moments(queue, **corrections):
    """The busy period's mean (44) and second moment, as they follow from `start_as_read`."""
    forms, (_, first, second) = ClosedForms(queue), start_as_read(queue, **corrections)
    pairs, S, slack = _batch_moments(forms)[1], forms.S, 1 - forms.load
    one = S.mean() / slack  # the moments of a busy period that one customer starts
    two = (S.moment(2) / slack**2 + forms.rate * pairs * S.mean() * one**2) / slack
    return first * one, first * two + second * one**2


def engine_agreement(queue):
    """Whether each closed form matches the general engine."""
    forms, result = ClosedForms(queue), q.solve(queue)
    sizes, n, theta = forms.sizes(30), range(30), [0.05, 0.5, 2.0]
    agreement = {
        "size": agree(sizes["time"], result.system_size.pmf(n)),
        "mean size": agree(forms.mean_size(), result.system_size.mean()),
        "departure": agree(sizes["departure"], result.system_size_at_departures.pmf(n)),
        "mean wait": agree(forms.mean_wait(), result.waiting_time.mean()),
    }
    for part in ("busy_period", "idle_period", "waiting_time"):
        transform = getattr(forms, f"{part}_lst")
        agreement[part] = agree([*map(transform, theta)], getattr(result, part).lst(theta))
    return agreement


def _verdict(as_written, corrected=False):
    if as_written:
        return Verdict.REPRODUCED
    return Verdict.CORRECTED if corrected else Verdict.DOES_NOT_HOLD


def _sizes(holds):
    yield (
        "Decomposition, and the factor in (39)",
        _verdict(holds("size", "mean size", "departure")),
        "The structure holds: the size is that of the ordinary batch queue plus an independent "
        "part, and a departure sees one more, a customer's place in its batch.",
        "Sizes and their decomposition",
    )
    second, third = vacation_start(2), vacation_start(3)
    sums = [gamma_sum(queue, vacations_a_cycle(queue)) for queue in (workshop(J=2), workshop(J=3))]
    yield (
        "(15) and (16)",
        _verdict(agree(second / second[0], third / third[0]) and agree(*sums)),
        "They give the queue one shape at the start of every vacation after the first, but "
        r"below a threshold it grows. No coefficients $\gamma_n$ that are free of $J$ fit both "
        "$J = 2$ and $J = 3$ in our example.",
        "Where (15) goes astray",
    )
    result, read = q.solve(workshop()), [as_read(workshop(), name) for name in READINGS]
    size, idle = result.system_size.mean(), result.idle_period.mean()
    yield (
        "(29), (32) and (33) = (56)",
        _verdict(any(agree([r.mean_size(), r.mean_idle_period()], [size, idle]) for r in read)),
        r"As we read the barely legible $\gamma_n$, they inherit the fault of (15). In our example "
        f"the closest of three readings gives a mean size of "
        f"{max(r.mean_size() for r in read):.3f}; the true one is {size:.3f}.",
        "What that does to (29) and (32)",
    )
    yield (
        "(14) and the special cases",
        _verdict(all(agree(*row[2:]) for row in special_cases())),
        r"The legible formulas for $N = 1$, $J = 0$ and $J = \infty$ agree with the engine.",
        "The special cases",
    )


def _periods(holds):
    queues = [workshop(1, 1), workshop(4, 2), workshop(4, 6), workshop(4, math.inf)]

    def exact(which, **corrections):
        return all(
            agree(start_as_read(queue, **corrections)[which], start_figures(queue)[which])
            for queue in queues
        )

    def engine_agrees(k, **corrections):
        return all(
            agree(busy_moments(queue, **corrections)[k - 1], q.solve(queue).busy_period.moment(k))
            for queue in queues
        )

    section, both = "The start of service and the busy period", [0, 1]
    mended = exact(both, empty_cycles=True) and engine_agrees(1, empty_cycles=True)
    yield (
        "(42), (43a) and (44)",
        _verdict(exact(both), mended and holds("busy_period")),
        "Exact for the cycles in which somebody arrives during a vacation; the other cycles "
        "must be mixed in. The missing page before them may say so.",
        section,
    )
    mends = {"empty_cycles": True, "cross_terms": True}
    yield (
        "(43b)",
        _verdict(exact(2, empty_cycles=True), exact(2, **mends) and engine_agrees(2, **mends)),
        "In the copy we worked from, this second derivative of (42) lacks two cross terms.",
        section,
    )
    yield (
        "Section 4.3, idle period",
        _verdict(holds("idle_period")),
        "The recursion over the first vacation gives the engine's transform.",
        "The idle period and the wait",
    )


def _unseen(holds):
    ours = "agrees" if holds("waiting_time", "mean wait") else "disagrees"
    yield (
        "(48) to (52), waiting-time transform",
        Verdict.NOT_CHECKED,
        f"Part is missing and part illegible. The transform that we derive afresh {ours} "
        "with the engine.",
        "The idle period and the wait",
    )
    yield (
        "The odd pages",
        Verdict.NOT_CHECKED,
        "Our copy has only the even pages. The list of assumptions and about half of the "
        "equations are not in it.",
        "What our copy allows",
    )


@cache
def findings() -> list[Finding]:
    """One finding for each result of the paper, in the chapter's order."""
    cases = [engine_agreement(workshop(N, J)) for N, J in POLICIES]

    def holds(*parts):
        return all(case[part] for case in cases for part in parts)

    rows = [*_sizes(holds), *_periods(holds), *_unseen(holds)]
    return [Finding("ke", *row) for row in rows]
