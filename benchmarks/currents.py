"""Fluctuations and driving: what they cost, and how far the closures' variance is off.

python benchmarks/currents.py speed    against the plain solve, and against SciPy
python benchmarks/currents.py errors   the variance against exact values, and where it warns
"""

import math
import sys
import warnings

import numpy as np
from scipy.integrate import solve_ivp
from timing import best_of, report

import klsmft as km


def gene(sites, width=10):
    rates = np.random.default_rng(0).uniform(0.5, 2, sites)
    return km.TASEP(km.PerSite(rates), alpha=0.02 if width > 1 else 0.1, width=width)


def light_in_scipy(sites):
    """The single-site theory of a traffic light, period after period until it repeats."""

    def change(_, y, beta):
        flows = np.hstack([0.6 * (1 - y[0]), y[:-2] * (1 - y[1:-1]), beta * y[-2]])
        return np.append(-np.diff(flows), flows[-1])

    y, before = np.zeros(sites + 1), np.ones(sites + 1)
    while abs(y - before)[:-1].max() > 1e-10:
        before, y[-1] = y.copy(), 0
        for beta in (1, 0):
            y = solve_ivp(change, (0, 5), y, "DOP853", args=[beta], rtol=1e-10, atol=1e-12).y[:, -1]
    return y[-1] / 10


def speed():
    warnings.simplefilter("ignore", km.PhysicsWarning)
    rows, omega = [], np.geomspace(1e-3, 1e2, 100)
    for width, n in ((10, 10), (10, 20), (1, 4)):
        short, long = gene(200, width), gene(2000, width)
        calls = [lambda m=m, n=n: km.current_variance(m, n) for m in (short, long)]
        solve, variance, longer = best_of(5, lambda m=short, n=n: km.solve(m, n).flux, *calls)
        what = f"variance, gene of 200 sites, width {width}, n = {n}"
        rows += [
            (what, "its solve", variance, solve),
            ("the same, 2,000 sites", "200", longer, variance),
        ]
    for what, model, n, name, where in (
        ("gene of 200 sites, width 10, n = 20", gene(200), 20, "alpha", {}),
        ("gene of 200 sites, width 1, n = 4", gene(200, 1), 4, "alpha", {}),
        ("open TASEP, 50 sites, n = 2", km.TASEP(1, 0.3, 0.7), 2, "alpha", {"size": 50}),
        ("KLS, n = 4", km.KLS(-1, 1, 2), 4, "E", {"density": 0.5}),
        ("KLS, n = 8", km.KLS(-1, 1, 2), 8, "E", {"density": 0.5}),
        ("KLS, (2, 2)", km.KLS(-1, 0, 3.4, dim=2), (2, 2), "E", {"density": 0.5}),
        ("honeycomb, loops", km.KLS(-1, 0, 5, lattice="honeycomb"), "loops", "E", {"density": 0.5}),
    ):
        asked = model, n
        both = best_of(
            5,
            lambda a=asked, p=name, w=where: km.frequency_response(*a, p, omega, **w),
            lambda a=asked, w=where: km.solve(*a, **w).flux,
        )
        rows.append((f"100 frequencies, {what}", "its solve", *both))
    light = km.TASEP(1, 0.6, km.Schedule({0: 1, 5: 0}, period=10))
    assert abs(km.solve(light, 1, size=200).flux - light_in_scipy(200)) < 1e-8
    both = best_of(2, lambda: km.solve(light, 1, size=200).flux, lambda: light_in_scipy(200))
    report([*rows, ("traffic light, 200 sites, n = 1", "SciPy, period after period", *both)])


def at_maximal_current(L):
    """Derrida, Evans and Mallick, J. Stat. Phys. 79, 833 (1995)."""
    f = math.factorial
    return 3 * f(4 * L + 1) * (f(L) * f(L + 2)) ** 2 / (2 * f(2 * L + 1) ** 3 * f(2 * L + 3))


def errors():
    symmetric = km.Model({"|0 -> |1": 1, "10 <-> 01": 1, "1| -> 0|": 1})
    print("| | sites | exact | n = 1 | 2 | 3 | 4 | 6 |\n" + "|---" * 8 + "|")
    for what, model, size, density, exact in (
        ("TASEP, α = 0.2, β = 1", km.TASEP(1, 0.2, 1), 12, None, None),
        ("α = 0.8, β = 0.3", km.TASEP(1, 0.8, 0.3), 12, None, None),
        ("α = 0.4, β = 0.7", km.TASEP(1, 0.4, 0.7), 12, None, None),
        ("symmetric hops", symmetric, 12, None, None),
        ("symmetric hops", symmetric, 60, None, (1 / 3 + 1 / 183) / 61),
        ("maximal current, α = β = 1", km.TASEP(1, 1, 1), 12, None, None),
        ("maximal current, α = β = 1", km.TASEP(1, 1, 1), 60, None, at_maximal_current(60)),
        ("coexistence, α = β = 0.3", km.TASEP(1, 0.3, 0.3), 16, None, None),
        ("ring, c = ½", km.TASEP(1), 10, 0.5, None),
        ("ring, c = ½", km.TASEP(1), 20, 0.5, None),
    ):
        exact, cells = exact or km.solve_exact(model, size, density).current_variance, []
        for n in (1, 2, 3, 4, 6):
            with warnings.catch_warnings(record=True, action="always") as caught:
                error = 100 * (km.current_variance(model, n, density, size=size) / exact - 1)
            cells.append(f"{error:.2g}%" + " !" * bool(caught))
        print(f"| {what} | {size} | {exact:.6f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    {"speed": speed, "errors": errors}[sys.argv[1]]()
