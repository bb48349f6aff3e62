"""Profiles that no model made, as rough as measured ones."""

import itertools

import numpy as np

import klsmft as km

CODONS = np.array(list(map("".join, itertools.product("ACGT", repeat=3))))[:61]


def rough_gene(seed, sites=None):
    """Counts that are log-normal over a factor of three, with peaks and runs of zeros."""
    random = np.random.default_rng(seed)
    sites = sites or int(random.integers(100, 501))
    expected = 10 ** random.uniform(0.7, 2.3) * 3 ** random.normal(size=sites)
    peaks = random.integers(sites, size=1 + sites // 100)
    expected[peaks] *= random.uniform(5, 30, len(peaks))
    for first in random.integers(sites, size=1 + sites // 150):
        expected[first : first + random.integers(2, 12)] = 0
    data = {"counts": random.poisson(expected), "mean_density": random.uniform(0.005, 0.03)}
    return data, random.choice(CODONS, sites)


def spoiled_gene(seed, sites=200):
    """Counts with a false peak and two false troughs; the true rates; and the sites far from those.

    The mean density is the true one.
    """
    random = np.random.default_rng(seed)
    rates = random.uniform(2, 20, sites)
    density = np.asarray(km.solve(km.TASEP(km.PerSite(rates), 0.15, width=10), 20).density_profile)
    counts = random.poisson(300 * density / density.mean())
    spoiled = random.choice(sites, 3, replace=False)
    counts[spoiled] = counts.mean() * random.uniform(10, 100), 0, counts[spoiled[2]] // 20
    far = abs(np.arange(sites) - spoiled[:, None]).min(0) > 20
    return {"counts": counts, "mean_density": density.mean()}, rates, far
