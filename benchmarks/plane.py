"""Error and cost of each 2D closure on the paper's figures: ``python benchmarks/plane.py``.

The errors are against a 100 × 100 simulation. Each closure runs in a process of its own, so that
its first call includes compiling and its memory is its own. Name closures, such as ``4x3``, to
measure those instead; ``--every-density`` solves all 49 densities from 0.02 to 0.98 of each curve.
"""

import argparse
import multiprocessing
import resource
import time

import numpy as np
from c_baseline import run_c
from timing import best_of, report

import klsmft as km
from klsmft.analysis.extrapolation import limit_in_plane

CLOSURES = ["1", "2", "2x2", "3x2", "2x3", "3x3"]
CURVES = [(J, E, t) for J in (1, -1) for E, t in [(1, 1.5), (4, 1.5), (1, 1.25)]]
EVERY_DENSITY = np.arange(1, 50) / 50
COMPARED = np.array([0.1, 0.3, 0.42, 0.46, 0.5])  # c and 1 - c have the same flux


def figures():
    """All six curves as one model, along the first axis."""
    J, E, t = np.array(CURVES, dtype=float).T[:, :, None]
    return km.KLS(J, E, t * km.critical_temperature(J), dim=2)


def measure(name, densities):
    """The fluxes, the seconds for a first point and for each further one, and the peak bytes."""
    sides = tuple(map(int, name.split("x")))
    n = sides if len(sides) == 2 else sides[0]
    fluxes, seconds = [], []
    for J, E, t in CURVES:
        model = km.KLS(J, E, t * km.critical_temperature(J), dim=2)
        for density in densities:
            start = time.perf_counter()
            fluxes.append(float(km.solve(model, n, density, check_stability=False).flux))
            seconds.append(time.perf_counter() - start)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return np.reshape(fluxes, (len(CURVES), -1)), seconds[0], np.mean(seconds[1:]), peak


def compare(names, densities):
    compared = np.isin(densities.round(2), COMPARED)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = [pool.apply(measure, (name, densities)) for name in names]
    run = km.simulate(figures(), 100, COMPARED, warmup=6000, sweeps=8000, replicas=16).flux
    heads = [f"J = {J}, E = {E}, {t} T_c" for J, E, t in CURVES]
    print(f"| closure | {' | '.join(heads)} | first call, s | a point, s | GB |")
    print("|---" * (len(CURVES) + 4) + "|")
    for name, (flux, first, further, peak) in zip(names, results, strict=True):
        worst = [f"{max(row, key=abs):+.1%}" for row in flux[:, compared] / run.value - 1]
        print(f"| {name} | {' | '.join(worst)} | {first:.2g} | {further:.2g} | {peak / 1e9:.2g} |")
    if names == CLOSURES:
        table = dict(zip(names, (result[0][:, compared] for result in results), strict=True))
        limit = limit_in_plane(np.stack([table[n] for n in ("2x2", "2x3", "3x2", "3x3")], -1))
        judge("The paper's curves", limit, run)
    print(f"\nThe simulation's own error is at most {(run.error / run.value).max():.2%}.\n")


def judge(name, limit, run):
    miss = abs(limit.value - run.value)
    print(
        f"\n{name}: `extrapolate` is off by at most {(miss / run.value).max():.2%}, and by "
        f"{(miss / limit.error).max():.2f} of its error; the simulation's error is at most "
        f"{(run.error / run.value).max():.2%}."
    )


def elsewhere():
    """Points that had no part in choosing how to extrapolate."""
    J, E = np.array([[1, 1, 1, -1, -1, -1], [2, 8, 0.5, 2, 8, 0.5]])[..., None]
    model, c = km.KLS(J, E, 4.2 - 1.1 * (J < 0), dim=2), [0.2, 0.5]
    run = km.simulate(model, 100, c, warmup=6000, sweeps=8000, replicas=32).flux
    judge("Other points", km.extrapolate(model, c).flux, run)


def against_c():
    """The C loop's time for 0.1% follows from the scatter of short runs, warm-up left out."""
    T = 1.5 * km.critical_temperature()
    runs = [run_c(-1, 1, T, 0.5, (50, 50), warmup=500, sweeps=2500, seed=s) for s in range(32)]
    flux, seconds, _ = np.transpose(runs)
    needed = seconds.min() * 2500 / 3000 * (flux.std(ddof=1) / flux.mean() / 1e-3) ** 2
    model = km.KLS(-1, 1, T, dim=2)
    (curve,) = best_of(3, lambda: km.solve(model, (2, 2), EVERY_DENSITY).flux)
    report([("49 points at 2x2, warm", "C loop, c = 0.5 to 0.1%", curve, needed)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("closures", nargs="*", default=CLOSURES)
    parser.add_argument("--every-density", action="store_true")
    arguments = parser.parse_args()
    compare(arguments.closures, EVERY_DENSITY if arguments.every_density else COMPARED)
    elsewhere()
    against_c()
