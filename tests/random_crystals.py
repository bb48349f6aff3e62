"""Random small crystals with random rules, and their full master equation.

It finds its own neighbours from Cartesian distances and calls each rate as a Python function, so it
shares nothing with klsmft but the text of the rules.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import klsmft as km
from klsmft.sim import plan_simulation

# Each rate is at most a few, and is valid Python once the names in `BruteForce._rate` are given.
HOPS = [
    "min(1, exp(E*ds - J*(neighbours(0) - neighbours(1))))",
    "w(0, 1) * exp(0.4*E*dx + 0.2*J*neighbours(0))",
    "(neighbours(1) < 2) + 0.3*e(0) + 0.5*(dy > 0)",
    "w(0, 1) / (1 + exp(e(1) - e(0) - E*ds + J*neighbours(0)*neighbours(1)/2))",
    "1 + 0.5*tanh(E*dx + dz)",
]
OTHERS = [
    {},
    {"0 -> 1": "0.3*e(0)", "1 -> 0": "0.4*exp(-0.3*J*neighbours(0))"},
    {"00 -> 11": "0.1*w(0, 1)", "1 -> 0 on A": "0.5 + neighbours(0, 0)/4"},
    {"20 -> 02": "0.5 + 0.2*neighbours(0, 1) + 0.1*neighbours(1, 2)", "12 -> 21": "exp(0.3*ds)"},
    {"0 -> 1": "0.2", "10 -> 11": "0.3 / (1 + neighbours(1))", "1 -> 0": "1"},
]


class Case(NamedTuple):
    vectors: np.ndarray
    positions: np.ndarray
    cutoff: float
    size: tuple
    direction: np.ndarray
    rules: dict
    values: dict
    density: object

    @property
    def model(self):
        with warnings.catch_warnings(action="ignore"):
            lattice = km.Lattice(self.vectors, self.positions, self.cutoff)
            values = self.values | {"e": dict(zip(lattice.kinds, self.values["e"], strict=False))}
            stems = {kind[:3] for kind in lattice.bond_kinds}
            values["w"] = {stem: _weight(*("ABC".index(x) for x in stem[::2])) for stem in stems}
            return km.Model(self.rules, values, lattice=lattice, direction=self.direction)


def _weight(i, j):
    return 0.5 + 0.3 * (i + j) + 0.2 * i * j


def draw(seed):
    """A lattice of at most 12 sites whose bonds cross it, in 1 + seed % 3 dimensions."""
    random, dim = np.random.default_rng(seed), 1 + seed % 3
    others = OTHERS[seed // 3 % len(OTHERS)]
    rules = {"10 -> 01": random.choice(HOPS).item()} | others
    values = {"E": random.normal(), "J": random.normal(), "e": random.uniform(0.5, 2, 3)}
    density = (0.3, 0.3) if "20 -> 02" in rules else None if others else 0.45
    while True:
        axes = random.integers(dim, 4)
        vectors = (np.eye(dim, axes) + 0.25 * random.normal(size=(dim, axes))).round(3)
        positions = random.uniform(0, 1, (random.integers(1, 4), axes)).round(3)
        size = tuple(random.integers(1, 2 + 6 // dim, dim).tolist())
        if not 6 <= np.prod(size) * len(positions) <= (9 if "20 -> 02" in rules else 12):
            continue
        direction = random.normal(size=axes)
        case = Case(
            vectors, positions, random.uniform(0.6, 1.3), size, direction, rules, values, density
        )
        try:
            with warnings.catch_warnings(action="error"):
                lattice = km.Lattice(vectors, positions, case.cutoff)
            if len(lattice.components()) == 1:
                plan_simulation(km.Model({"0 -> 1": 1}, lattice=lattice), size)
                plan_simulation(case.model, size, density)
                return case
        except (km.InputError, km.PhysicsWarning):
            continue


class BruteForce:
    """From a random filling, at the time t or in the limit."""

    def __init__(self, case):
        self.case, self.kinds = case, len(case.positions)
        self.sites = list(itertools.product(*map(range, case.size), range(self.kinds)))
        self.bonds = [
            (i, *found) for i, site in enumerate(self.sites) for found in self._near(site)
        ]
        self.species = 2 if "20 -> 02" in case.rules else 1
        every = np.array(list(itertools.product(range(self.species + 1), repeat=len(self.sites))))
        if case.density is not None:
            running = np.floor(np.cumsum(case.density) * len(self.sites) + 0.5 + 1e-9)
            for state, count in enumerate(np.diff(running, prepend=0), 1):
                every = every[(every == state).sum(1) == count]
        self.states, self.firing = every, dict.fromkeys(case.rules, 0)
        self.motion = np.zeros((len(every), len(case.direction)))
        worth = (self.species + 1) ** np.arange(len(self.sites))[::-1]
        flows = []
        for text, own, vector in self._places():
            before, after = (list(map(int, side)) for side in text.split()[:3:2])
            (source,) = np.nonzero((every[:, own] == before).all(1))
            rate = self._rate(case.rules[text], own, vector, every[source])
            codes = every[source] @ worth + np.subtract(after, before) @ worth[own]
            flows.append((rate, np.searchsorted(every @ worth, codes), source))
            self.firing[text] += np.bincount(source, rate, len(every)) / len(self.sites)
            if before == after[::-1] and 0 in before:
                self.motion[source] += np.outer(rate, vector) / len(self.sites)
        rate, target, source = map(np.concatenate, zip(*flows, strict=True))
        matrix = sparse.csr_array((rate, (target, source)), (len(every),) * 2)
        self.generator = matrix - sparse.diags_array(matrix.sum(0))

    def _near(self, site):
        vectors, positions = self.case.vectors, self.case.positions
        for shift in itertools.product(range(-3, 4), repeat=len(vectors)):
            for k, position in enumerate(positions):
                vector = np.dot(shift, vectors) + position - positions[site[-1]]
                if 0 < np.linalg.norm(vector) <= self.case.cutoff:
                    cell = np.add(site[:-1], shift) % self.case.size
                    yield self.sites.index((*cell, k)), vector

    def _places(self):
        for text in self.case.rules:
            if len(text.split()[0]) == 1:
                allowed = (
                    i for i, site in enumerate(self.sites) if "on" not in text or not site[-1]
                )
                yield from ((text, [i], np.zeros(3)) for i in allowed)
            else:
                once = text == "00 -> 11"
                yield from ((text, [i, j], d) for i, j, d in self.bonds if i < j or not once)

    def _rate(self, text, own, vector, states):
        def neighbours(i, state=None):
            near = states[:, [b for a, b, _ in self.bonds if a == own[i] and b not in own]]
            return (near > 0 if state is None else near == state).sum(1)

        kinds, direction = [self.sites[i][-1] for i in own], self.case.direction
        names = dict(zip(("dx", "dy", "dz"), [*vector, 0, 0], strict=False))
        names |= {"ds": vector[: len(direction)] @ direction / np.linalg.norm(direction)}
        names |= self.case.values | {"e": lambda i: self.case.values["e"][kinds[i]]}
        names |= {"w": lambda *_: _weight(*kinds), "neighbours": neighbours}
        names |= {"exp": np.exp, "tanh": np.tanh, "min": np.minimum}
        return np.broadcast_to(eval(text, names), len(states)).astype(float)

    def at(self, time):
        start = np.full(len(self.states), 1 / len(self.states))
        return expm_multiply(self.generator * time, start)

    def quantities(self, chances):
        direction = self.case.direction / np.linalg.norm(self.case.direction)
        occupied = (chances @ (self.states > 0)).reshape(-1, self.kinds)
        pairs = np.mean([(self.states[:, [i, j]] == 1).all(1) for i, j, _ in self.bonds], 0)
        often = [chances @ each for each in self.firing.values()]
        flux = chances @ self.motion
        return np.r_[flux @ direction, flux, occupied.mean(0), chances @ pairs, often]


def quantities(result, rules):
    """Those of `BruteForce.quantities`, from klsmft: the values, and their errors."""
    found = [result.flux, result.flux_vector, result.site_densities, result.probability("11")]
    found += map(result.frequency, rules)
    values = np.hstack([getattr(each, "value", each) for each in found])
    return values, np.hstack([getattr(each, "error", 0 * np.asarray(values[0])) for each in found])


def scores(seed, runs=1, time=3.0, replicas=512, engine=None):
    """(Simulated - exact) / error, ``[run, quantity]``: in the steady state, and at a time."""
    case = draw(seed)
    brute, model, found = BruteForce(case), case.model, ([], [])
    with warnings.catch_warnings(action="ignore"):
        steady = brute.quantities(brute.at(400))
        exact = quantities(km.solve_exact(model, case.size, case.density), case.rules)[0]
        np.testing.assert_allclose(exact, steady, atol=1e-6)
        for run in range(runs):
            start = model, case.size, case.density
            simulated = km.simulate(*start, warmup=400, sweeps=1500, seed=run, engine=engine)
            early = km.simulate(*start, times=[time], replicas=replicas, seed=run, engine=engine)
            for each, result, true in zip(
                found, (simulated, early), (steady, brute.quantities(brute.at(time))), strict=True
            ):
                value, error = quantities(result, case.rules)
                each.append(
                    np.where(abs(value - true) < 1e-9, np.nan, (value - true) / (error + 1e-12))
                )
    return tuple(map(np.array, found))
