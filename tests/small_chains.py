"""Short chains of every kind, and their master equation written out from the rules' text."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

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


class Move(NamedTuple):
    after: str
    rate: float
    crossing: np.ndarray
    match: tuple[str, int]
    text: str


def together(state, moves):
    """Each outcome of a parallel step, and its chance. A match fires one rule, or none."""
    matches = {}
    for move in moves:
        matches.setdefault(move.match, []).append(move[:2])
    options = [[*group, (state, 1 - sum(p for _, p in group))] for group in matches.values()]
    for chosen in itertools.product(*options):
        after = (next((c[x] for c, _ in chosen if c[x] != s), s) for x, s in enumerate(state))
        yield "".join(after), math.prod(p for _, p in chosen)


class BruteForce:
    """An open chain, from an empty start or from a fixed number of particles in any order.

    With ``reservoirs``, the model is the bulk's, and each site outside is drawn anew at that
    density whenever a rule reads it. ``values`` replace some of the model's, unchecked, and
    ``factors`` multiply the rates of some rules.
    """

    def __init__(self, model, size=None, density=None, reservoirs=None, values=None, factors=None):
        self.model, self.size = model, size or model.size
        self.reservoirs, self.rates = reservoirs, self.rates_by_site(values or {})
        self.rates = {text: x * (factors or {}).get(text, 1) for text, x in self.rates.items()}
        every = map("".join, itertools.product("012"[: model.species + 1], repeat=self.size))
        particles = None if density is None else round(density * self.size)
        self.states = [s for s in every if self.allowed(s) and particles in (None, s.count("1"))]
        number = {state: k for k, state in enumerate(self.states)}
        self.start = np.eye(len(number))[0] if density is None else np.ones(len(number))
        self.start /= self.start.sum()
        self.matrix = np.zeros((len(number),) * 2)
        self.crossing = np.zeros((len(number), self.size - 1))
        for k, state in enumerate(self.states):
            moves = list(self.moves(state))
            for move in moves:
                self.crossing[k] += move.rate * move.crossing
            parallel = model.update == "parallel"
            for after, weight in together(state, moves) if parallel else (m[:2] for m in moves):
                self.matrix[number[after], k] += weight * (after != state)
        self.matrix -= np.diag(self.matrix.sum(0))

    @functools.cached_property
    def steady(self):
        """By squaring a lazy step, in which nothing is subtracted, to a time of 2^90."""
        step = np.eye(len(self.states)) + self.matrix / (2 * abs(self.matrix).max() or 1)
        for _ in range(90):
            step = step @ step
            step /= step.sum(0)
        return step @ self.start

    def rates_by_site(self, values):
        names = {name: np.asarray(x) for name, x in {**self.model.parameters, **values}.items()}
        specs = {k: v["rate"] if isinstance(v, dict) else v for k, v in self.model.rules.items()}
        return {k: np.broadcast_to(eval(str(v), {}, names), self.size) for k, v in specs.items()}

    def allowed(self, state):
        places = [x for x, s in enumerate(state) if s != "0"]
        return all(b - a >= self.model.width for a, b in itertools.pairwise(places))

    def moves(self, state):
        for text, rates in self.rates.items():
            old, new = (side.strip("| ") for side in text.split("->"))
            beyond = len(old) - 1 if self.reservoirs else 0
            for x in range(-beyond, self.size - len(old) + beyond + 1):
                if (text[0] == "|" and x) or (text[-1] == "|" and x + len(old) < self.size):
                    continue
                sites = list(zip(range(x, x + len(old)), old, new, strict=True))
                chance = math.prod(self.chance(state, site, need) for site, need, _ in sites)
                changes = {site: b for site, a, b in sites if a != b}
                after = "".join(changes.get(site, s) for site, s in enumerate(state))
                if chance and after != state and self.allowed(after):
                    rate = chance * rates[max(min(changes), 0)]
                    if rate:
                        yield Move(
                            after, rate, self.crossed(text, sites), (text.split()[0], x), text
                        )

    def chance(self, state, site, need):
        if need == "*":
            return 1
        if 0 <= site < self.size:
            return state[site] == need
        density = self.reservoirs[site > 0]
        return density if need == "1" else 1 - density

    def crossed(self, text, sites):
        """The net number of particles that go over each bond."""
        gains = [(site, (b != "0") - (a != "0")) for site, a, b in sites if a != b]
        spec = self.model.rules[text]
        if (missing := -sum(g for _, g in gains)) and isinstance(spec, dict):
            # The end rule of a reservoir states how far its particle has come, or will go.
            gains.append((gains[0][0] + missing * sum(spec["displacement"]), missing))
        elif missing:
            return np.zeros(self.size - 1)
        return np.array([-sum(g for x, g in gains if x <= bond) for bond in range(self.size - 1)])

    def at_time(self, time):
        if self.model.update == "parallel":
            return np.linalg.matrix_power(np.eye(len(self.states)) + self.matrix, time) @ self.start
        return expm(self.matrix * time) @ self.start

    def frequency(self, text):
        """In the steady state: per site, or in all at an end."""
        moves = [
            [m.rate for m in self.moves(s) if m.text.split() == text.split()] for s in self.states
        ]
        return self.steady @ list(map(sum, moves)) / (1 if "|" in text else self.size)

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
