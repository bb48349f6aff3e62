"""Open chains: ``python benchmarks/chains.py theory|genes|simulator|errors``."""

import multiprocessing
import resource
import sys
import time
import warnings

import numpy as np
from c_baseline import run_gene, run_open
from timing import best_of, report

import klsmft as km

ALPHA, WIDTH = 0.15, 9
RATES = np.exp(np.random.default_rng(0).uniform(np.log(2), np.log(20), 2000))
"""Codons are read at 2 to 20 a second."""

PHASES = {
    "low density": (0.3, 0.7),
    "high density": (0.7, 0.3),
    "maximal current": (0.9, 0.9),
}


def gene(sites):
    return km.TASEP(q=km.PerSite(RATES[:sites]), alpha=ALPHA, width=WIDTH)


def seconds_for_a_thousandth(run):
    """From the scatter of the C loop's flux over 64 seeds."""
    flux, seconds, _ = np.transpose([run(seed) for seed in range(64)])
    return np.median(seconds) * (flux.std(ddof=1) / flux.mean() / 1e-3) ** 2


def c_gene(seed):
    return run_gene(RATES[:200], ALPHA, WIDTH, 200, 100_000, seed)


def largest():
    start = time.perf_counter()
    km.flux_gradient(gene(200), 27)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def theory():
    short, long, gradient = best_of(
        5,
        lambda: km.solve(gene(200), 18).flux,
        lambda: km.solve(gene(2000), 18).flux,
        lambda: km.flux_gradient(gene(200), 18).parameters,
    )
    report(
        [
            ("200 sites at n = 18", "the C loop, to 0.1%", short, seconds_for_a_thousandth(c_gene)),
            ("2,000 sites", "200 sites", long, short),
            ("the gradient in all rates", "the solve", gradient, short),
        ]
    )
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print("\nn = 27 with its gradient: {:.1f} s and {:.2f} GB".format(*pool.apply(largest)))


def random_gene(seed):
    """Rates over two decades, and an entry from a hundredth of the slowest to the fastest."""
    random = np.random.default_rng([14, seed])
    sites, width = random.integers(50, 1001), random.integers(1, 11)
    rates, alpha = 10 ** random.uniform(-1, 1, sites), 10 ** random.uniform(-3, 1)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        state = km.solve(
            km.TASEP(km.PerSite(rates), alpha, width=width), 2 * width, on_failure="mark"
        )
    spread = np.ptp(state.flux_profile) / np.asarray(state.flux)
    return bool(state.converged), time.perf_counter() - start, float(spread)


def genes():
    with multiprocessing.get_context("spawn").Pool() as pool:
        converged, seconds, spread = np.transpose(pool.map(random_gene, range(200), 1))
    print(f"{converged.sum():.0f} of 200 converge; not {np.flatnonzero(converged == 0)}")
    print(f"median {np.median(seconds):.2f} s, longest {seconds.max():.0f} s")
    print(f"the flux differs from bond to bond by at most {np.nanmax(spread):.0e} of itself")


def simulator():
    cases = {
        f"TASEP, {name}": (
            lambda seed, ends=ends: km.simulate(
                km.TASEP(1, *ends), 200, warmup=3000, sweeps=30_000, seed=seed
            ),
            lambda seed, ends=ends: run_open(*ends, 200, 3000, 30_000, seed),
        )
        for name, ends in PHASES.items()
    }
    cases["the gene"] = (
        lambda seed: km.simulate(gene(200), warmup=200, sweeps=5000, seed=seed),
        c_gene,
    )
    rows = []
    for name, (ours, theirs) in cases.items():
        runs, seeds = [], iter(range(100))
        (seconds,) = best_of(5, lambda: runs.append(ours(next(seeds)).flux))  # noqa: B023
        variance = np.mean([(flux.error / flux.value / 1e-3) ** 2 for flux in runs])
        rows.append(
            (f"{name}, to 0.1%", "the C loop", seconds * variance, seconds_for_a_thousandth(theirs))
        )
    report(rows)


def errors():
    cases = {name: (km.TASEP(1, *ends), 50, 1500) for name, ends in PHASES.items()}
    cases |= {"coexistence": (km.TASEP(1, 0.3, 0.3), 20, 1500), "the gene": (gene(100), 100, 100)}
    print(
        "| scatter / error over 100 seeds | sites | flux | density mid-chain |\n|---|---|---|---|"
    )
    for name, (model, size, sweeps) in cases.items():
        with warnings.catch_warnings(action="ignore"):
            runs = [km.simulate(model, size, sweeps=sweeps, seed=seed) for seed in range(100)]
        found = np.array(
            [
                [(x.value, x.error) for x in (run.flux, run.density_profile[size // 2])]
                for run in runs
            ]
        )
        ratios = found[..., 0].std(0, ddof=1) / np.sqrt(np.mean(found[..., 1] ** 2, 0))
        print(f"| {name} | {size} | {ratios[0]:.2f} | {ratios[1]:.2f} |", flush=True)


if __name__ == "__main__":
    {"theory": theory, "genes": genes, "simulator": simulator, "errors": errors}[sys.argv[1]]()
