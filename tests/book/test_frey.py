"""The verdicts on Frey and Takahashi are pinned, and the checks behind them can fail."""

from math import prod

import numpy as np

from checks import frey
from qlib.notebook import Verdict
from qlib.papers.frey import Chain, tuples


def test_verdicts():
    assert {finding.item: finding.verdict for finding in frey.findings()} == {
        "Equations (4) and (5)": Verdict.REPRODUCED,
        "Lemmas 3.1 and 3.2": Verdict.REPRODUCED,
        "Lemmas 3.3, 3.4 and Theorem 3.1": Verdict.REPRODUCED,
        "Examples 3.1 and 3.2": Verdict.REPRODUCED,
        "Remark 3.2, (6)": Verdict.REPRODUCED,
        "Remark 3.3": Verdict.CORRECTED,
        "Remark 3.4, (21)": Verdict.REPRODUCED,
        "Lemma 4.1, Theorem 4.1 and (27)": Verdict.REPRODUCED,
        "Theorem 4.2": Verdict.REPRODUCED,
        "Section 5, both limits": Verdict.REPRODUCED,
    }


def test_the_larger_chain_obeys_the_equations_of_remark_3_2():
    paper = frey.formulas(capacity=2)
    (p0, p1), (q0, q1, q2) = frey.larger_chain(paper)
    f0, (h0, h1) = paper.f[0], paper.h
    right = [f0 * (p1 + q1), (1 - f0) * (p1 + q1) + q2, h0 * (p0 + q0), h1 * (p0 + q0), 1]
    assert frey.gap([p0, p1, q0, q1, p0 + p1 + q0 + q1 + q2], right) < 1e-100


def test_a_wrong_solver_changes_the_verdicts(monkeypatch):
    recursion = Chain.recursion
    monkeypatch.setattr(Chain, "recursion", lambda chain: list(np.roll(recursion(chain), 1)))
    assert {finding.verdict for finding in frey.findings.__wrapped__()} == {Verdict.DOES_NOT_HOLD}


def test_cancellation_matches_the_listed_terms():
    chain = frey.formulas(capacity=7).chain()
    g, c = chain.g, chain.c
    terms = [1] + [
        c[delta[0]] * prod(g[d] for d in delta[1:]) / (-g[0]) ** j
        for j in range(1, 7)
        for delta in tuples(j, 5, first=0)
    ]
    assert len(terms) == 2**6
    assert frey.gap(frey.cancellation(chain), sum(map(abs, terms)) / sum(terms)) < 1e-12
