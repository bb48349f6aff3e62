"""Short chains of every kind, and their master equation written out from the rules' text."""

import itertools
import math

import numpy as np
from scipy.linalg import expm, null_space

import klsmft as km

RATES = km.PerSite([0.9, 1.4, 0.5, 1.1, 0.7, 1.6, 0.8])
FIVE = km.PerSite(RATES[:5])
ENDS = {"|0 -> |1": "a", "1| -> 0|": "b"}
TWO = {"|0 -> |1": "a", "10 -> 01": "k", "1| -> 0|": "b", "0| -> 2|": "b", "02 -> 20": "a"}

CHAINS = {
    "langmuir": km.Model(
        ENDS | {"10 -> 01": "k", "1 -> 0": "b", "0 -> 1": "k"}, {"a": 0.6, "b": 0.2, "k": FIVE}
    ),
    "long hops": km.Model(
        {
            "|*0 -> |*1": "a",
            "1*0 -> 0*1": "k",
            "01 -> 10": "b",
            "110 -> 101": "a",
            "10| -> 00|": "k",
            "1| -> 0|": "b",
        },
        {"a": 0.6, "b": 0.3, "k": FIVE},
    ),
    "wide": km.Model(
        ENDS | {"10 -> 01": "k", "01 -> 10": "b", "0 -> 1": "b"},
        {"a": 0.8, "b": 0.1, "k": RATES},
        width=3,
    ),
    "two species": km.Model(
        TWO | {"12 -> 21": "k", "|2 -> |0": "k"}, {"a": 0.6, "b": 0.3, "k": km.PerSite(RATES[:4])}
    ),
    "parallel": km.Model(
        ENDS | {"10 -> 01": "k"},
        {"a": 0.6, "b": 0.4, "k": km.PerSite(RATES[:5] / 2)},
        update="parallel",
    ),
}


class BruteForce:
    """An open chain whose rates are plain names."""

    def __init__(self, model):
        self.model, size = model, model.size
        every = map("".join, itertools.product("012"[: model.species + 1], repeat=size))
        self.states = [state for state in every if self.allowed(state)]
        self.matrix = np.zeros((len(self.states),) * 2)
        self.crossing = np.zeros((len(self.states), size - 1))
        for k, state in enumerate(self.states):
            moves = list(self.moves(state))
            for after, rate in moves:
                gained = np.cumsum(
                    [(a != "0") - (b != "0") for a, b in zip(after, state, strict=True)]
                )
                self.crossing[k] -= rate * gained[:-1] * (gained[-1] == 0)
            for after, weight in (
                self.together(state, moves) if model.update == "parallel" else moves
            ):
                self.matrix[self.states.index(after), k] += weight
                self.matrix[k, k] -= weight
        (steady,) = null_space(self.matrix).T
        self.steady = steady / steady.sum()

    def allowed(self, state):
        return (
            min(np.diff([x for x, s in enumerate(state) if s != "0"]), default=99)
            >= self.model.width
        )

    def moves(self, state):
        for (text, name), x in itertools.product(self.model.rules.items(), range(len(state))):
            old, new = (side.strip("|") for side in text.split(" -> "))
            end = x + len(old)
            if end > len(state) or (text[0] == "|" and x) or (text[-1] == "|" and end < len(state)):
                continue
            if all(need in ("*", has) for need, has in zip(old, state[x:], strict=False)):
                middle = (has if s == "*" else s for s, has in zip(new, state[x:], strict=False))
                after, first = (
                    state[:x] + "".join(middle) + state[end:],
                    x + [a == b for a, b in zip(old, new, strict=True)].index(False),
                )
                if self.allowed(after):
                    yield after, np.broadcast_to(self.model.parameters[name], len(state))[first]

    def together(self, state, moves):
        for fires in itertools.product((0, 1), repeat=len(moves)):
            fired = [after for after, _ in itertools.compress(moves, fires)]
            after = (
                next((each[x] for each in fired if each[x] != s), s) for x, s in enumerate(state)
            )
            yield (
                "".join(after),
                np.prod([p if f else 1 - p for (_, p), f in zip(moves, fires, strict=True)]),
            )

    def from_empty(self, time):
        if self.model.update == "parallel":
            return np.linalg.matrix_power(np.eye(len(self.states)) + self.matrix, time)[:, 0]
        return expm(self.matrix * time)[:, 0]

    def density(self, chances):
        return chances @ np.array([[s != "0" for s in state] for state in self.states])

    def probability(self, pattern, at):
        shown = [
            all(p in ("*", s) for p, s in zip(pattern, state[at:], strict=False))
            for state in self.states
        ]
        return self.steady @ shown


def derrida(size, alpha, beta):
    """The exact flux of the open TASEP (Derrida, Evans, Hakim and Pasquier, 1993)."""

    def z(n):
        return sum(
            p
            * math.comb(2 * n - p, n)
            / (2 * n - p)
            * sum(alpha**-k * beta ** (k - p) for k in range(p + 1))
            for p in range(1, n + 1)
        )

    return z(size - 1) / z(size)
