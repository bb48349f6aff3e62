"""Crystals: ``python benchmarks/crystals.py speed``, ``closures``, ``critical`` or ``search``."""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from c_baseline import run_c
from simulator_speed import best, simulation
from timing import best_of, report

import klsmft as km

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from random_crystals import scores

POINT, SIDE = (-1, 1, 7), 16

# The temperature, about 1.5 T_c; the cells along each vector; and the number of neighbours.
LATTICES = {
    "square": (3.4, 50, 4),
    "triangular": (5.5, 48, 6),
    "honeycomb": (2.5, 36, 3),
    "kagome": (3.4, 30, 4),
    "cubic": (7, 14, 6),
    "bcc": (9.5, 14, 8),
    "fcc": (14.5, 14, 12),
    "diamond": (4, 11, 4),
}
PEAK = """
import re, klsmft as km
km.simulate(km.KLS(-1, 1, 7, lattice="cubic"), {}, 0.5, sweeps=256, replicas=100)
print(int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1e6)
"""


def speed():
    gas, cube = km.KLS(*POINT, lattice="cubic"), (SIDE,) * 3
    loop = partial(run_c, *POINT, 0.5, cube, sweeps=2000)
    print("| | attempts per ns | C loop | ratio | ratio per core |\n" + "|---" * 5 + "|")
    curve = np.linspace(0.05, 0.95, 16)
    for load, density, replicas in (("100 replicas", 0.5, 100), ("16 × 64 replicas", curve, 64)):
        run, attempts = simulation(gas, SIDE, density, 3000, replicas)
        theirs, ours = best(loop, run)
        own, plain = attempts / ours / 1e9, loop().attempts / theirs / 1e9
        ratios = " | ".join(f"{ratio:.3g}" for ratio in own / plain)
        print(f"| {load} | {own[0]:.3g} | {plain[0]:.3g} | {ratios} |")

    fluxes = [run_c(*POINT, 0.5, cube, warmup=50, sweeps=200, seed=k).flux for k in range(200)]
    sweeps = round(200 * np.var(fluxes, ddof=1) / (0.01 * np.mean(fluxes)) ** 2)
    print(f"\nThe loop's flux is {np.mean(fluxes):.4f}, and 1% takes {sweeps} sweeps.\n")
    to_one_percent = partial(run_c, *POINT, 0.5, cube, sweeps=sweeps)
    densities = np.linspace(0.02, 0.98, 50)
    times = best_of(7, lambda: km.solve(gas, 2, densities).flux, lambda: to_one_percent().flux)
    small, large = best(*(simulation(gas, side, 0.5, 400, 100)[0] for side in (SIDE, 35)))
    peaks = [
        float(subprocess.check_output([sys.executable, "-W", "ignore", "-c", PEAK.format(side)]))
        for side in (35, SIDE)
    ]
    report(
        [
            ("50 densities with pairs", "the C loop to 1%", *times),
            ("simulating 35³", "16³", large[0], small[0]),
            ("its peak memory in GB", "16³", *peaks),
        ]
    )


def closures():
    print("| lattice | J | E | T | c | simulation | n = 1 | 2 | loops |\n" + "|---" * 9 + "|")
    for name, (T, size, _) in LATTICES.items():
        gas, density = km.KLS([-1, 1], [1, 2], T, lattice=name), [0.5, 0.3]
        flux = km.simulate(gas, size, density, warmup=1000, sweeps=6000).flux
        found = [km.solve(gas, n, density, check_stability=False).flux for n in (1, 2, "loops")]
        for k, (J, E) in enumerate([(-1, 1), (1, 2)]):
            errors = " | ".join(f"{each[k] / flux.value[k] - 1:+.1%}" for each in found)
            print(f"| {name} | {J} | {E} | {T} | {density[k]} | {flux[k]} | {errors} |", flush=True)


def critical():
    print("| lattice | n | T_c | its error | less Bethe's or Kikuchi's |\n" + "|---" * 5 + "|")
    kikuchi = {"square": 2.425666, "triangular": 3.915230, "cubic": 4.609733}
    cases = [(name, 2, 2 / np.log(z / (z - 2))) for name, (*_, z) in LATTICES.items()]
    for name, n, true in cases + [(name, "loops", T) for name, T in kikuchi.items()]:
        found = km.critical_point(km.KLS(1, 0, lattice=name), n, "T", (0.9 * true, 1.3 * true), 0.5)
        figures = f"{found.value:.6f} | {found.error:.0e} | {found.value - true:.0e}"
        print(f"| {name} | {n} | {figures} |", flush=True)


def search(cells=45):
    """(Simulated - exact) / error on random cells, with four seeds each."""
    found = [scores(seed, runs=4) for seed in range(cells)]
    print("| | values | rms | largest |\n|---|---|---|---|")
    for name, each in zip(("steady", "in time"), zip(*found, strict=True), strict=True):
        values = np.concatenate([x[np.isfinite(x)] for x in each])
        rms = np.sqrt(np.mean(values**2))
        print(f"| {name} | {len(values)} | {rms:.2f} | {abs(values).max():.1f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", km.PhysicsWarning)
    {"speed": speed, "closures": closures, "critical": critical, "search": search}[sys.argv[1]]()
