"""The simulator on random rule sets, against the full master equation of a small lattice."""

import itertools
import math
import warnings

import numpy as np
from random_rules import draw
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import klsmft as km

TIMES = [0.3, 3, 30]
SWEEPS, REPLICAS = 2000, 256
DECADES = (1, 2, 3, 12, 8, 8)


def master_equation(model, size):
    """Every configuration, the generator ``[to, from]``, and each configuration's flux."""
    sites, base = math.prod(size), model.species + 1
    states = np.array(list(itertools.product(range(base), repeat=sites)))
    worth, numbers = base ** np.arange(sites)[::-1], np.arange(len(states))
    generator, flux = sparse.csr_array((len(states),) * 2), np.zeros(len(states))
    for (text, name), (x, y) in itertools.product(model.rules.items(), np.ndindex(size)):
        before, after = (np.array([*side.replace("/", "")], int) for side in text.split(" -> "))
        k, across = np.arange(len(before)), "/" in text
        at = (x + k * (not across)) % size[0] * size[1] + (y + k * across) % size[1]
        rate = model.parameters[name] * (states[:, at] == before).all(1)
        target = np.where(rate > 0, numbers + (after - before) @ worth[at], numbers)
        generator += sparse.csr_array((rate, (target, numbers)), generator.shape)
        for s in range(1, base):
            if not across and (before == s).sum() == (after == s).sum():
                flux += rate * (k[after == s].sum() - k[before == s].sum()) / sites
    return states, generator - sparse.diags_array(generator.sum(0)), flux


def _small_lattice(model):
    return [[(8, 1), (6, 1)], [(3, 3), (3, 2)]][model.dim - 1][model.species - 1]


def _random_start(model, density, states, snapshot):
    held = np.stack([(states == s).sum(1) for s in range(model.species + 1)], axis=1)
    start = (np.append(1 - np.sum(density), density) ** held).prod(1)
    if model.conserved:
        start = (held == np.bincount(snapshot.ravel(), None, len(held.T))).all(1)
    return start / start.sum()


def check_scatter(number, draw_number, engine="bitwise", seeds=12):
    """Rates over eight decades, and several seeds. For the flux and the density: (value - exact) /
    error, whether each run warned, and the scatter over the seeds in units of the error.

    The exact value is the master equation's mean over the same stretch of time, so a run counts
    even if it has not settled. The event-driven engine runs for up to 30,000 events.
    """
    model, _, density = draw(number, draw_number, 8)
    size = _small_lattice(model)
    states, generator, flux = master_equation(model, size)
    lattice, generator = (model, size[: model.dim], density), generator.toarray()
    start = _random_start(model, density, states, km.simulate(*lattice, times=0).snapshots()[0])

    def integral(time):
        """Of the probabilities from 0 to that time: the last column of a larger exponential."""
        bordered = np.pad(np.column_stack([generator * time, start]), [(0, 1), (0, 0)])
        return time * expm(bordered)[:-1, -1]

    sweeps = 10_000
    if engine == "events":
        lengths = (10**k for k in (10, 8, 6, 5, 4, 3))
        sweeps = next(t for t in lengths if -generator.diagonal() @ integral(t) <= 30_000)
    mean = (integral(1.5 * sweeps) - integral(0.5 * sweeps)) / sweeps
    runs, warned = [], []
    for k in range(seeds):
        with warnings.catch_warnings(record=True, action="always") as caught:
            runs.append(km.simulate(*lattice, sweeps=sweeps, seed=100 * number + k, engine=engine))
        warned.append(bool(caught))
    for name, values in (("flux", flux), ("density", (states > 0).mean(1))):
        found = [getattr(run, name) for run in runs]
        value, error = np.transpose([(each.value, each.error) for each in found])
        wrong = value - mean @ values / mean.sum()
        scores = np.where(abs(wrong) < 1e-7 * abs(value) + 1e-30, 0, wrong) / (error + 1e-300)
        lively = len(set(value)) == len(set(error)) == seeds and error.max() < 3 * error.min()
        ratio = np.std(value, ddof=1) / np.sqrt(np.mean(error**2)) if lively else np.nan
        yield scores, np.array(warned), ratio


def check_simulation(number, seed, engine="bitwise"):
    """For a time series and for the steady state: (value - exact) / error, which of those
    fluctuate enough to be counted in a root mean square, and whether the run warned."""
    model, _, density = draw(number, seed, DECADES[seed % len(DECADES)])
    size = _small_lattice(model)
    sites, lattice = math.prod(size), (model, size[: model.dim], density)
    settings = {"replicas": REPLICAS, "seed": 1000 * number + seed, "engine": engine}

    with warnings.catch_warnings(record=True, action="always") as caught:
        series = km.simulate(*lattice, times=[0, *TIMES], **settings)
    states, generator, flux = master_equation(model, size)
    start = _random_start(model, density, states, series.snapshots()[0])
    course = np.array([expm_multiply(generator * t, start) for t in TIMES])
    scores, lively = [], []
    for found, values in ((series.flux_series, flux), (series.density_series, states > 0)):
        values = values.mean(1) if values.ndim > 1 else values
        scores += _scores(found[1:], course @ values)
        spread = course @ values**2 - (course @ values) ** 2
        lively += list(spread * REPLICAS > 10 * (abs(values).max() / sites) ** 2 + 1e-12)
    yield np.array(scores), np.array(lively), bool(caught)

    with warnings.catch_warnings(record=True, action="always") as caught:
        run = km.simulate(*lattice, sweeps=SWEEPS, **settings)
    with warnings.catch_warnings(action="ignore"):
        exact = km.solve_exact(*lattice)
    pairs = [(run.flux, exact.flux), (run.species_density[0], exact.species_density[0])]
    pairs += [(run.probability(p), exact.probability(p)) for p in ("10", "11")]
    one_count = np.array([2e-3, 2e-3, 1 / 256, 1 / 256]) / (sites * REPLICAS)
    lively = np.array([found.error for found, _ in pairs]) > 3 * one_count
    yield np.ravel([_scores(*pair) for pair in pairs]), lively, bool(caught)


def _scores(found, exact):
    """A value that is exact but for round-off scores 0."""
    difference = np.ravel(found.value - exact)
    return list(np.where(abs(difference) < 1e-10, 0, difference) / (found.error + 1e-300))
