"""Lanes and networks: the theory's cost and its errors, and the manual's figure.

python benchmarks/networks.py speed | errors | figure
"""

import sys
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
from timing import report

import klsmft as km

warnings.simplefilter("ignore", km.PhysicsWarning)
OPEN = {"|0 -> |1": 0.4, "10 -> 01": "q", "1| -> 0|": 0.9}


def lanes(sites, alpha=0.3, beta=0.8):
    rules = {"|0 -> |1": alpha, "10 -> 01": 1, "1| -> 0|": beta, "1/0 <-> 0/1": [0.5, 0.1]}
    return km.Model(rules, lanes=2), sites // 2, None


def roads(edges, sites, rules=OPEN):
    listed = [(a, b, {"q": rest[0] if rest else 1}) for a, b, *rest in edges]
    return km.Model(rules, lattice=km.Lattice.from_graph(listed, sites=sites))


def merge(sites):
    return roads([(0, 2), (1, 2), (2, 3)], sites // 3), None, None


def town(sites):
    """One-way roads of 100 sites between random junctions, with unequal speeds."""
    circuit = nx.eulerian_circuit(nx.random_regular_graph(4, max(5, sites // 200), seed=1))
    speed = np.random.default_rng(0).uniform(0.5, 1.5, sites)
    return (
        roads([(*e, q) for e, q in zip(circuit, speed, strict=False)], 100, {"10 -> 01": "q"}),
        None,
        0.3,
    )


def without_roads(graph):
    speed = np.random.default_rng(0).uniform(0.5, 1.5, len(graph.edges))
    return (
        roads([(*e, q) for e, q in zip(graph.edges, speed, strict=True)], 0, {"10 -> 01": "q"}),
        None,
        0.3,
    )


def streets(sites):
    """A torus of one-way streets, on which every site is a junction."""
    side = round(sites**0.5)
    cells = [(x, y) for x in range(side) for y in range(side)]
    ahead = lambda x, y: [((x + 1) % side, y), (x, (y + 1) % side)]  # noqa: E731
    return without_roads(nx.DiGraph((cell, to) for cell in cells for to in ahead(*cell)))


def tangle(sites):
    return without_roads(
        nx.DiGraph(list(nx.eulerian_circuit(nx.random_regular_graph(4, sites, seed=1))))
    )


def timed(function, *arguments, **options):
    start = time.perf_counter()
    found = function(*arguments, **options)
    return time.perf_counter() - start, found


def speed():
    """Each lattice is new, so that laying out its equations counts. Compiling does not."""
    cases = [
        ("two lanes", lanes, 2000, 5000),
        ("two jammed lanes", lambda sites: lanes(sites, 0.6, 0.2), 2000, 10_000),
        ("a merge", merge, 10_000, 50_000),
        ("a town", town, 10_000, 10_000),
        ("streets", streets, 10_000, 1000),
        ("a tangle", tangle, 10_000, 100),
    ]
    rows = []
    for name, make, sites, warmup in cases:
        seconds, fluxes = [], []
        for scale in (0.12, 0.1, 1) + (10,) * (sites < 10_000):
            model, size, density = make(round(sites * scale))
            spent, state = timed(km.solve, model, 2, density, size=size)
            seconds.append(spent)
            fluxes.append(float(state.flux))
        (model, size, density), flux = make(sites), fluxes[2]
        km.simulate(model, size, density, replicas=16, sweeps=16, warmup=0)
        settings = {"warmup": warmup, "sweeps": 64, "target_error": 1e-3 * flux}
        simulated, run = timed(
            km.simulate, model, size, density, replicas=16, max_sweeps=10**6, **settings
        )
        print(name, seconds, simulated, flux, run.engine, run.flux, file=sys.stderr, flush=True)
        rows.append(
            (f"{name}, {sites:,} sites", f"simulation ({run.engine})", seconds[2], simulated)
        )
        rows.append(("ten times the sites", "", *seconds[:-3:-1]))
    small, large = (timed(km.solve, town(sites)[0], 2, 0.3)[0] for sites in (2000, 20_000))
    report([*rows, ("a town, 20,000 sites", "2,000 sites", large, small)])


JUNCTIONS = {
    "merge": [(0, 2), (1, 2), (2, 3)],
    "fork": [(0, 1), (1, 2), (1, 3)],
    "bypass": [(0, 1), (1, 2, 0.4), (1, 2, 0.2), (2, 3)],
}


def errors():
    print("| network | sites on a road | flux | n = 1 | 2 | 3 | 5 | density at n = 2 | 5 |")
    for name, edges in JUNCTIONS.items():
        for sites in (3, 50):
            model = roads(edges, sites)
            true = km.solve_exact(model) if sites == 3 else km.simulate(model, sweeps=100_000)
            value = lambda x: np.asarray(getattr(x, "value", x))  # noqa: E731
            flux, states = true.flux, [km.solve(model, n) for n in (1, 2, 3, 5)]
            cells = [f"{float(x.flux / value(flux) - 1):+.1%}" for x in states]
            off = (abs(x.density_profile - value(true.density_profile)).max() for x in states[1::2])
            print("", name, sites, flux, *cells, *(f"{x:.3f}" for x in off), "", sep=" | ")


def figure():
    import matplotlib.pyplot as plt

    edges = [(0, k, {"q": 0.5, "n": 0}) for k in (1, 2)] + [
        (k, 0, {"q": 1, "n": 200}) for k in (1, 2)
    ]
    eight = km.Model({"10 -> 01": "q"}, lattice=km.Lattice.from_graph(edges, sites="n"))
    c, some = np.linspace(0.01, 0.99, 99), np.linspace(0.05, 0.95, 19)
    drawing, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
    for n in (1, 2, 4):
        ax.plot(c, flux := km.solve(eight, n, c).flux, label=f"n = {n}")
        print(n, flux[39:60:10])
    run = km.simulate(eight, density=some, sweeps=10_000, warmup=10_000)
    print(run.flux[7:12])
    ax.errorbar(some, run.flux.value, run.flux.error, fmt="ko", markersize=3, label="simulation")
    ax.set(xlabel="density", ylabel="flux", title="A figure-eight with loops of 200 sites")
    ax.legend()
    drawing.savefig(Path(__file__).parent.parent / "docs" / "figures" / "figure-eight.png", dpi=100)


if __name__ == "__main__":
    {"speed": speed, "errors": errors, "figure": figure}[sys.argv[1]]()
