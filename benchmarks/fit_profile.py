"""Rates from profiles: ``python benchmarks/fit_profile.py cost|simulated|counts|codons|jams``."""

import multiprocessing
import os
import sys
import warnings

import numpy as np
from chains import ALPHA, RATES, WIDTH, gene
from timing import best_of, report

import klsmft as km

UNKNOWN = km.TASEP(alpha=ALPHA, width=WIDTH)
warnings.simplefilter("ignore", km.PhysicsWarning)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def reads(density, per_site, seed):
    counts = np.random.default_rng(seed).poisson(per_site * density / density.mean())
    return {"counts": counts, "mean_density": density.mean()}


def cost():
    density = np.asarray(km.solve(gene(200), 18).density_profile)
    solve, exact, noisy = best_of(
        3,
        lambda: km.solve(gene(200), 18).flux,
        lambda: km.fit_profile(UNKNOWN, 18, density, error=0.01 * density).covariance,
        lambda: km.fit_profile(UNKNOWN, 18, **reads(density, 50, 0)).covariance,
    )
    report(
        [
            ("200 rates with errors, from densities", "one solve", exact, solve),
            ("from 50 reads a site", "one solve", noisy, solve),
        ]
    )


def simulated():
    profile = km.simulate(gene(200), warmup=300, sweeps=40_000).density_profile
    print(f"The simulated densities are good to {rms(profile.error / profile.value):.2%}.")
    for n in (9, 18, 27):
        found = km.fit_profile(UNKNOWN, n, profile.value, error=profile.error).parameters["q"]
        print(f"n = {n}: the rates are off by {rms(found.value / RATES[:200] - 1):.2%} rms")


def deviations(sites, alpha, width, per_site, seed, bottleneck=1):
    """(fit - truth) / error of each rate, from counts."""
    rates = RATES[:sites] * np.where(np.arange(sites) == sites // 2, bottleneck, 1)
    density = km.solve(km.TASEP(km.PerSite(rates), alpha, width=width), 2 * width).density_profile
    data = reads(np.asarray(density), per_site, seed)
    found = km.fit_profile(km.TASEP(alpha=alpha, width=width), 2 * width, **data).parameters["q"]
    return (found.value - rates) / found.error


def calibration(cases, seeds):
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers
    print("| | reads a site | rms of (fit - truth) / error | beyond 4 | left open |")
    print("|---|---|---|---|---|")
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, (*case, bottleneck) in cases:
            z = np.array(pool.starmap(deviations, [(*case, k, bottleneck) for k in range(seeds)]))
            far, left = np.mean(abs(z) > 4), np.isnan(z).mean()
            print(f"| {name} | {case[-1]:,} | {rms(z):.2f} | {far:.1%} | {left:.0%} |", flush=True)


def counts():
    calibration([("the gene", (200, ALPHA, WIDTH, depth, 1)) for depth in (1000, 100, 30)], 50)


def jams():
    cases = {"width 9, a jam": (80, 1, 9), "width 1, a jam": (80, 1, 1)}
    calibration(
        [(k, (*v, depth, 0.03)) for k, v in cases.items() for depth in (100, 10**4, 10**6)], 10
    )


def codons():
    random = np.random.default_rng(1)
    names, truth = np.array([f"c{k:02}" for k in range(61)]), RATES[:61]
    models, labels, counts, means = {}, {}, {}, {}
    for k in range(20):
        sequence = random.integers(61, size=random.integers(100, 300))
        model = km.TASEP(km.PerSite(truth[sequence]), random.uniform(0.03, 0.15), width=WIDTH)
        density = km.simulate(model, warmup=300, sweeps=2000, seed=k).density_profile.value
        labels[k] = names[sequence]
        counts[k], means[k] = reads(density, 20, k).values()
        models[k] = model.replace(q=None)
    data = {
        "counts": counts,
        "mean_density": means,
        "mean_density_error": {k: 0.003 * x for k, x in means.items()},
    }
    found = km.fit_profile(models, 18, **data, labels={"q": labels}).parameters["q"]
    z = np.array(
        [(found[x].value - rate) / found[x].error for x, rate in zip(names, truth, strict=True)]
    )
    error = np.median([each.error / each.value for each in found.values()])
    print(
        f"(fit - truth) / error: rms {rms(z):.2f}, largest {abs(z).max():.1f}"
        f"; errors of {error:.1%}"
    )


if __name__ == "__main__":
    {run.__name__: run for run in (cost, simulated, counts, codons, jams)}[sys.argv[1]]()
