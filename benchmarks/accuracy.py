"""The manual's small tables of the theory's error.

python benchmarks/accuracy.py chain | traffic | reactions | headways | diffusion
"""

import sys
import warnings

import numpy as np

import klsmft as km


def row(*cells):
    print("", *cells, "", sep=" | ", flush=True)


def chain():
    """The KLS flux at T = 0.5, against its extrapolation from 14 sites."""
    J, E, c = np.transpose([(-1, 3, 0.5), (-1, 3, 0.3), (-1, 4, 0.5), (-1, 1, 0.5), (1, 3, 0.5)])
    model = km.KLS(J, E, T=0.5)
    limit = km.extrapolate(model, c, up_to=14).flux.value
    for n in (1, 2, 4, 6, 8):
        row(f"n = {n}", *(f"{x:+.1%}" for x in km.solve(model, n, c).flux / limit - 1))


def traffic():
    """The largest error of the Nagel-Schreckenberg flux, against a ring of 2,000 sites."""
    cases = [
        (2, 0.5, [0.1, 0.2, 0.3, 0.6], 6),
        (3, 0.25, [0.1, 0.2, 0.3], 4),
        (5, 0.25, [0.05, 0.3], 3),
    ]
    for vmax, p, density, largest in cases:
        road = km.NagelSchreckenberg(p, vmax)
        true = km.simulate(road, 2000, density, sweeps=5000, warmup=5000).flux.value
        errors = (km.solve(road, n, density).flux / true - 1 for n in range(2, largest + 1))
        row(f"{vmax}, {p}", density, *(f"{abs(x).max():.1%}" for x in errors))


def reactions():
    """The density of CO in the ZGB model, from an empty lattice."""
    rules = {"0 -> 1": 0.45, "00 -> 22": 0.275, "12 -> 00": "k"}
    models = [km.Model(rules, {"k": k}, dim=2, symmetry="rotations") for k in (3, 10, 30, 100)]
    row("pairs", *(f"{km.solve(m, 2, initial='0').species_density[0]:.2g}" for m in models))
    runs = (km.simulate(m, 32, initial="0", warmup=200, sweeps=100, replicas=8) for m in models)
    row("simulation", *(run.species_density[0] for run in runs))


def headways():
    """The TASEP against its exact distribution, and KLS against a ring of 2,000 sites."""
    t, c = np.linspace(0, 30, 121), 0.3
    exact = (
        c / (1 - c) * np.exp(-c * t)
        + (1 - c) / c * np.exp(-(1 - c) * t)
        - (c / (1 - c) + (1 - c) / c + t) * np.exp(-t)
    )
    found = (km.time_headways(km.TASEP(q=1), n, c, times=t) for n in (2, 4))
    row("the TASEP's density", *(f"{abs(x - exact).max():.0e}" for x in found))
    model, t = km.KLS(J=-1, E=3, T=0.5), np.arange(1.0, 31)
    true = km.simulate(model, 2000, 0.5).time_headways(t, survival=True).value
    found = (km.time_headways(model, n, 0.5, times=t, survival=True) for n in (4, 6, 8))
    row("the survival for KLS", *(f"{abs(x - true).max():.3f}" for x in found))


def diffusion():
    """With a current, D grows with the cluster."""
    gas = km.KLS(J=0, E=1, T=1)
    row(*(f"{km.diffusion_coefficient(gas, n, 0.3):.2f}" for n in (2, 4, 6, 8)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", km.PhysicsWarning)
    tables = {f.__name__: f for f in (chain, traffic, reactions, headways, diffusion)}
    tables[sys.argv[1]]()
