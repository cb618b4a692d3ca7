"""An MSPQueue by brute force: every state listed, the queue cut at a high level.

It uses no Kronecker product, no R and no G, so it shares nothing with the solver.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu


def explore(starts, moves):
    """The states that can be reached from `starts`, and the generator among them.

    `moves(state)` yields (next state, rate); a next state of None leaves the chain.
    """
    states = list(starts)
    index, entries = {state: n for n, state in enumerate(states)}, []
    for n, state in enumerate(states):
        for target, rate in moves(state):
            if target != state:
                entries.append((n, n, -rate))
                if target is not None:
                    if target not in index:
                        index[target] = len(states)
                        states.append(target)
                    entries.append((n, index[target], rate))
    rows, columns, rates = zip(*entries, strict=True)
    return states, sparse.csc_array((rates, (rows, columns)), shape=(len(states),) * 2)


class Passage:
    """The time to leave a chain that starts in each state in proportion to `flows`."""

    def __init__(self, flows, moves):
        total = sum(flows.values())
        self.atom = flows.pop(None, 0.0) / total
        states, self.Q = explore(flows, moves)
        self.start = np.array([flows.get(state, 0.0) for state in states]) / total

    def moment(self, k):
        row, solver = self.start, splu(-self.Q)
        for _ in range(k):
            row = solver.solve(row, "T")
        return math.factorial(k) * row.sum()

    def sf(self, t):
        return expm_multiply(t * self.Q.T, self.start).sum()

    def lst(self, s):
        shifted = (s * sparse.eye_array(len(self.start)) - self.Q).tocsc()
        return self.atom + self.start @ splu(shifted).solve(-self.Q.sum(axis=1) + 0 * s)


def _positive(row):
    return [(j, rate) for j, rate in enumerate(row.tolist()) if rate > 0]


class BruteForce:
    """A state is (customers, server's phase, arrivals' phase, whether service has begun)."""

    def __init__(self, queue, top):
        self.server, self.top = queue.service, top
        self.C, self.D = queue.arrivals.matrices
        opening = int(self.server.T_empty.sum(axis=0).argmax())
        self.states, Q = explore([(0, opening, 0, False)], self.moves)
        # One balance equation gives way to the sum of level 0, which keeps the matrix sparse.
        system = Q.T.tolil()
        system[0] = [float(state[0] == 0) for state in self.states]
        weights = splu(system.tocsc()).solve(np.eye(1, len(self.states))[0])
        self.law = weights / weights.sum()
        assert self.sizes()[-1] < 1e-14, "the cut is too low"

    def events(self, n, j, i):
        """Each move as (change of size, server's phase, arrivals' phase, rate)."""
        m = self.server
        yield from ((0, k, i, rate) for k, rate in _positive((m.S if n else m.S_empty)[j]))
        yield from ((0, j, h, rate) for h, rate in _positive(self.C[i]))
        for h, rate in _positive(self.D[i]):
            yield from ((1, k, h, rate * p) for k, p in _positive((m.U if n else m.U_empty)[j]))
        if n:
            yield from ((-1, k, i, rate) for k, rate in _positive((m.T if n > 1 else m.T_empty)[j]))

    def moves(self, state):
        n, j, i, begun = state
        for step, k, h, rate in self.events(n, j, i):
            size = min(n + step, self.top)
            yield (size, k, h, size > 0 and (begun or k in self.server.serving)), rate

    def flows(self, key):
        """The rate of the moves with each `key(state, next state)`, but those with key False."""
        found = {}
        for state, p in zip(self.states, self.law, strict=True):
            for target, rate in self.moves(state):
                if (name := key(state, target)) is not False:
                    found[name] = found.get(name, 0.0) + p * rate
        return found

    def sizes(self):
        return np.bincount([state[0] for state in self.states], self.law)

    def sizes_seen(self, step):
        """By arrivals (step 1) or departures (step -1)."""
        flows = self.flows(lambda a, b: b[0] - a[0] == step and min(a[0], b[0]))
        return np.bincount(list(flows), list(flows.values())) / sum(flows.values())

    def time_in_line(self, until_start):
        """Follow one customer; a state is (place in line, server's phase, arrivals' phase)."""

        def placed(n, j, i):
            done = n == 0 or (until_start and n == 1 and j in self.server.serving)
            return None if done else (n, j, i)

        def moves(state):
            for step, k, h, rate in self.events(*state):
                yield placed(state[0] + min(step, 0), k, h), rate

        return Passage(self.flows(lambda a, b: b[0] > a[0] and placed(*b[:3])), moves)

    def period(self, busy):
        def moves(state):
            yield from ((b if b[3] == busy else None, rate) for b, rate in self.moves(state))

        return Passage(self.flows(lambda a, b: a[3] != busy and b[3] == busy and b), moves)
