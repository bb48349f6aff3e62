"""Random rules on small graphs and lanes, each with a master equation that is written out here."""

import itertools
import random
from typing import Any, NamedTuple

import numpy as np

import klsmft as km


class Move(NamedTuple):
    sites: tuple
    before: str
    after: str
    rate: float
    crosses: dict
    """The net number of particles over each bond."""


class Case(NamedTuple):
    model: km.Model
    size: Any
    density: Any
    sites: int
    bonds: int
    moves: list
    start: list
    """One configuration, with the particles of that density."""

    def generator(self):
        """[to, from], and the rate over each bond in each configuration."""
        states = self.model.species + 1
        every = np.array(list(itertools.product(range(states), repeat=self.sites)))
        worth = states ** np.arange(self.sites)[::-1]
        matrix, fluxes = np.zeros((len(every),) * 2), np.zeros((len(every), self.bonds))
        for sites, before, after, rate, crosses in self.moves:
            old, new = (np.array(list(map(int, side))) for side in (before, after))
            found = np.flatnonzero((every[:, list(sites)] == old).all(1))
            matrix[found + (new - old) @ worth[list(sites)], found] += rate
            matrix[found, found] -= rate
            for bond, count in crosses.items():
                fluxes[found, bond] += rate * count
        return matrix, every, fluxes

    def at_time(self, time):
        """The densities and the fluxes, from the start. A time of None is the limit."""
        matrix, every, fluxes = self.generator()
        scale = 2 * abs(np.diag(matrix)).max()
        if time is None:
            step = np.eye(len(matrix)) + matrix / scale
            for _ in range(30):
                step = step @ step
                step /= step.sum(0)
        else:
            from scipy.linalg import expm

            step = expm(matrix * time)
        chances = step[:, (every == self.start).all(1).argmax()]
        return chances @ (every > 0), chances @ fluxes


def _hops(before, after):
    """Particles moved from the first site to the second."""
    return (before[1] == after[0] == "0" != before[0]) - (before[0] == after[1] == "0" != before[1])


def random_graph(seed):
    """A ring with chords and tails, of which one edge may be a road."""
    draw = random.Random(seed)
    two, closed, directed = draw.random() < 0.25, draw.random() < 0.35, draw.random() < 0.75
    nodes = draw.randint(3, 4 if two else 5)
    edges = [(k, (k + 1) % nodes) for k in range(nodes)]
    for a, b in itertools.permutations(range(nodes), 2):
        if draw.random() < 0.15 and (a, b) not in edges and (directed or (b, a) not in edges):
            edges.append((a, b))
    if not closed:
        edges += [(nodes, 0), (draw.randrange(nodes), nodes + 1)]
        nodes += 2
    inner = [0] * len(edges)
    inner[draw.randrange(len(edges))] = 0 if two else draw.randint(0, 2)
    rate = lambda: round(10 ** draw.uniform(-0.7, 0.3), 3)  # noqa: E731
    q, sites, bonds = [rate() for _ in edges], nodes, []
    for (a, b), count, own in zip(edges, inner, q, strict=True):
        path = [a, *range(sites, sites + count), b]
        bonds += [(x, y, own) for x, y in itertools.pairwise(path)]
        sites += count

    on_bonds = {("10", "01"): "q"} | ({("20", "02"): rate()} if two else {})
    on_sites = {("1", "2"): rate(), ("2", "1"): rate()} if two else {}
    if directed and draw.random() < 0.4:
        on_bonds["01", "10"] = rate()
    if not closed and draw.random() < 0.4:
        on_sites |= {("0", "1"): rate() / 5, ("1", "0"): rate() / 5}
    if not closed and draw.random() < 0.4:
        on_bonds[draw.choice([("11", "00"), ("10", "11")])] = rate()
    rules = {f"{a} -> {b}": x for (a, b), x in (on_bonds | on_sites).items()}
    moves = [Move((k,), *x, own, {}) for x, own in on_sites.items() for k in range(sites)]
    for (before, after), given in on_bonds.items():
        ways = {(before, after)} | (set() if directed else {(before[::-1], after[::-1])})
        for (k, (a, b, own)), way in itertools.product(enumerate(bonds), ways):
            moves.append(Move((a, b), *way, own if given == "q" else given, {k: _hops(*way)}))
    if not closed:
        alpha, beta = rate(), rate()
        moves += [Move((nodes - 2,), "0", "1", alpha, {}), Move((nodes - 1,), "1", "0", beta, {})]
        ends = ("|0 -> |1", "1| -> 0|")
        ends = ends if directed else (f"0 -> 1 on {nodes - 2}", f"1 -> 0 on {nodes - 1}")
        rules |= dict(zip(ends, (alpha, beta), strict=True))
    listed = [(a, b, {"q": x, "n": n}) for (a, b), x, n in zip(edges, q, inner, strict=True)]
    lattice = km.Lattice.from_graph(listed, directed=directed, sites="n")
    held = draw.randint(1, sites - 1) * closed
    start = [1] * held + [0] * (sites - held)
    model = km.Model(rules, lattice=lattice)
    return Case(model, None, held / sites if closed else None, sites, len(bonds), moves, start)


def random_lanes(seed):
    """Two or three lanes, each in its own direction and at its own rate."""
    draw = random.Random(seed)
    lanes, ring = draw.choice([2, 2, 3]), draw.random() < 0.4
    length = 3 if lanes == 3 else draw.randint(3, 4)
    rate = lambda: round(10 ** draw.uniform(-0.7, 0.3), 3)  # noqa: E731
    rules, values, moves = {}, {}, []
    slow = [1.0] * length if draw.random() < 0.6 else [rate() for _ in range(length)]

    def lay(cells, before, after, rates, lane, step=0, xs=None):
        """``cells`` are (x, y) from the lane's own site; a hop starts in that lane."""
        reach = max(x for x, _ in cells)
        for x in range(length - reach * (not ring)) if xs is None else xs:
            sites = tuple((x + dx) % length * lanes + lane + dy for dx, dy in cells)
            moves.append(
                Move(sites, before, after, rates[x], {x * lanes + lane: step} if step else {})
            )

    q = [rate() for _ in range(lanes)]
    values |= {"q": dict(enumerate(q)), "s": km.PerSite(slow) if len(set(slow)) > 1 else 1.0}
    for lane in range(lanes):
        way = draw.choice([1, 1, -1])
        before, after = ("10", "01")[::way]
        rules[f"{before} -> {after} on lane {lane}"] = "q * s"
        lay([(0, 0), (1, 0)], before, after, [q[lane] * x for x in slow], lane, way)
        if not ring:
            for x, (old, new) in zip((0, length - 1), ("01", "10")[::way], strict=True):
                text = f"{old}| -> {new}|" if x else f"|{old} -> |{new}"
                rules[f"{text} on lane {lane}"] = own = rate()
                lay([(0, 0)], old, new, [own] * length, lane, xs=[x])
    down, up = rate(), rate()
    rules["1/0 <-> 0/1"] = [down, up]
    extra = draw.choice(["none", "overtake", "diagonal", "together"])
    own = rate()
    text = {
        "overtake": "11/0* -> 01/1*",
        "diagonal": "*0/1* -> *1/0*",
        "together": "10/10 -> 01/01",
    }
    rules |= {text[extra]: own} if extra in text else {}
    for lane in range(lanes - 1):
        lay([(0, 0), (0, 1)], "10", "01", [down] * length, lane)
        lay([(0, 0), (0, 1)], "01", "10", [up] * length, lane)
        if extra == "overtake":
            lay([(0, 0), (1, 0), (0, 1)], "110", "011", [own] * length, lane)
        if extra == "diagonal":
            lay([(0, 0), (1, -1)], "10", "01", [own] * length, lane + 1, 1)
        if extra == "together":
            first = len(moves)
            lay([(0, 0), (1, 0), (0, 1), (1, 1)], "1010", "0101", [own] * length, lane, 1)
            for move in moves[first:]:
                move.crosses[min(move.crosses) + 1] = 1
    sites = length * lanes
    held = draw.randint(1, sites - 1) * ring
    start, bonds = [1] * held + [0] * (sites - held), (length - (not ring)) * lanes
    model = km.Model(rules, values, lanes=lanes)
    return Case(model, length, held / sites if ring else None, sites, bonds, moves, start)


def scores(case, **settings):
    """The simulator's deviation from the master equation, in errors, at each site and bond."""
    run = km.simulate(case.model, case.size, case.density, **settings)
    pairs = zip((run.density_profile, run.flux_profile), case.at_time(None), strict=True)
    return np.hstack([(np.ravel(x.value) - true) / np.ravel(x.error) for x, true in pairs])


def check_network(number):
    """The error of solve_exact, the distance from solve to evolve, and both engines' scores."""
    case = (random_graph, random_graph, random_lanes)[number % 3](1000 + number)
    asked, (densities, fluxes) = (case.model, 2, case.density), case.at_time(None)
    exact = km.solve_exact(case.model, case.size, case.density)
    error = abs(
        np.append(exact.density_profile.ravel() - densities, exact.flux_profile.ravel() - fluxes)
    )
    steady, late = km.solve(*asked, size=case.size), km.evolve(*asked, size=case.size, times=1e4)
    found = [scores(case, engine=x, sweeps=2000, seed=number) for x in ("bitwise", "events")]
    return error.max(), float(abs(steady.density_profile - late.density_profile).max()), *found
