"""How reading and fitting a table scale with its rows, and whether a fit's errors are right.

The rows are noisy 2-cluster fluxes of KLS at all-different densities, the worst case: repeated
densities are solved once. The second table fits fresh simulations, where J/T and E/T are known.
"""

import itertools
import tempfile
import time
from pathlib import Path

import numpy as np

import klsmft as km

ROWS = (1_000, 10_000, 100_000)
J, E, T = -0.8, 2.0, 2.0
SEEDS = 4


def write_table(path: Path, rows: int) -> None:
    rng = np.random.default_rng(rows)
    density = rng.uniform(0.02, 0.98, rows)
    nodes = np.linspace(0, 1, 2001)
    flux = np.interp(density, nodes, km.solve(km.KLS(J, E, T), 2, nodes).flux)
    flux += 0.002 * rng.normal(size=rows)
    np.savetxt(path, np.c_[density, flux], "%.9f", ",", header="density,flux", comments="")


def read_and_fit(path: Path) -> np.ndarray:
    """The CPU seconds of each step."""
    start = time.process_time()
    table = km.read_table(path)
    read = time.process_time()
    km.fit(km.KLS(T=1), 2, table["density"], table["flux"])
    return np.array([read - start, time.process_time() - read])


def scaling() -> None:
    print("| rows | read (s) | fit (s) | read, against a tenth of the rows | both, likewise |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        earlier = None
        for rows in ROWS:
            write_table(path := Path(folder) / f"{rows}.csv", rows)
            if earlier is None:
                read_and_fit(path)  # compiles
            times = read_and_fit(path)
            ratios = "| |"
            if earlier is not None:
                ratios = f"{times[0] / earlier[0]:.1f} | {times.sum() / earlier.sum():.1f} |"
            print(f"| {rows:,} | {times[0]:.3f} | {times[1]:.2f} | {ratios}")
            earlier = times


def recovery() -> None:
    density = np.linspace(0.1, 0.9, 17)
    truth = {"J": J / T, "E": E / T}
    fits = {4: [], 6: []}
    for seed in range(SEEDS):
        protocol = {"size": 4000, "warmup": 3000, "sweeps": 500, "replicas": 8, "seed": seed}
        flux = km.simulate(km.KLS(J, E, T), density=density, **protocol).flux
        data = {"density": density, "flux": flux.value, "error": flux.error}
        fits[4].append(km.fit(km.KLS(T=1), 4, **data, starts=16))
        fits[6].append(km.fit(fits[4][-1].model, 6, **data, free="J,E", starts=1))
    print(f"\n| n | | true | first of {SEEDS} seeds | rms of (fit - true) / error |")
    print("|---|---|---|---|---|")
    for n, name in itertools.product(fits, truth):
        found = [fit.parameters[name] for fit in fits[n]]
        pull = np.sqrt(np.mean([((e.value - truth[name]) / e.error) ** 2 for e in found]))
        print(f"| {n} | {name}/T | {truth[name]:g} | {found[0]} | {pull:.2f} |")


if __name__ == "__main__":
    scaling()
    recovery()
