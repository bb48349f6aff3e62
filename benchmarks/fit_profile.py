"""Rates from profiles.

python benchmarks/fit_profile.py cost | simulated | counts | codons | jams | rough | spoiled
"""

import multiprocessing
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from chains import ALPHA, RATES, WIDTH, gene
from timing import best_of, report

import klsmft as km

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from rough_genes import rough_gene, spoiled_gene

UNKNOWN = km.TASEP(alpha=ALPHA, width=WIDTH)
warnings.simplefilter("ignore", km.PhysicsWarning)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def reads(density, per_site, seed):
    counts = np.random.default_rng(seed).poisson(per_site * density / density.mean())
    return {"counts": counts, "mean_density": density.mean()}


def cost():
    density = np.asarray(km.solve(gene(200), 18).density_profile)
    long = np.asarray(km.solve(gene(2000), 18).density_profile)
    solve, exact, noisy, long_exact, long_noisy = best_of(
        2,
        lambda: km.solve(gene(200), 18).flux,
        lambda: km.fit_profile(UNKNOWN, 18, density, error=0.01 * density).covariance,
        lambda: km.fit_profile(UNKNOWN, 18, **reads(density, 50, 0)).covariance,
        lambda: km.fit_profile(UNKNOWN, 18, long, error=0.01 * long).covariance,
        lambda: km.fit_profile(UNKNOWN, 18, **reads(long, 50, 0)).covariance,
    )
    report(
        [
            ("200 rates with errors, from densities", "one solve", exact, solve),
            ("from 50 reads a site", "one solve", noisy, solve),
            ("2,000 rates, from densities", "200", long_exact, exact),
            ("from reads", "200", long_noisy, noisy),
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


def workers():
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return multiprocessing.get_context("spawn").Pool()


def calibration(cases, seeds):
    print("| | reads a site | rms of (fit - truth) / error | beyond 4 | left open |")
    print("|---|---|---|---|---|")
    with workers() as pool:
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


def rough_fit(seed, by_codon):
    """Its seconds; the same in solves of the fitted model; and the shares in conflict and open."""
    (data, codons), start = rough_gene(seed), time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the fit did not settle")
        labels = {"q": codons} if by_codon else None
        found = km.fit_profile(km.TASEP(alpha=ALPHA, width=10), 20, **data, labels=labels)
    fitted = time.perf_counter()
    km.solve(found.model, 20)
    seconds, solve = fitted - start, time.perf_counter() - fitted
    left = len(found.undetermined) / len(found.estimates)
    print(seed, f"{seconds:.1f} s", file=sys.stderr)
    return seconds, seconds / solve, len(found.conflicts) / len(codons), left


def rough():
    with workers() as pool:
        for by_codon in (True, False):
            found = np.array(pool.starmap(rough_fit, [(k, by_codon) for k in range(100)], 1))
            print(f"{by_codon=}: median {np.median(found, 0)}, largest {found.max(0)}", flush=True)


def far_from_spoiled(seed):
    data, rates, far = spoiled_gene(seed)
    with warnings.catch_warnings(record=True, action="always") as said:
        found = km.fit_profile(km.TASEP(alpha=ALPHA, width=10), 20, **data).parameters["q"]
    at_entrance = any("blocks the entrance" in str(each.message) for each in said)
    return at_entrance, ((found.value - rates) / found.error)[far]


def spoiled():
    with workers() as pool:
        each = pool.map(far_from_spoiled, range(30), 1)
    for warned in {warned for warned, _ in each}:
        z = np.hstack(own := [z for at_entrance, z in each if at_entrance == warned])
        far, left = np.mean(abs(z) > 4), np.isnan(z).mean()
        print(f"{len(own)} genes, {warned=}: rms {rms(z):.2f}, {far:.2%} beyond 4, {left:.1%} open")


if __name__ == "__main__":
    {run.__name__: run for run in (cost, simulated, counts, codons, jams, rough, spoiled)}[
        sys.argv[1]
    ]()
