"""Simulated averages against exact ones. Every run is seeded."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

import klsmft as km
from klsmft.sim.measure import statistics

pytestmark = pytest.mark.filterwarnings("error:the (flux|density|lattice)")

# Attraction, repulsion, an infinite field, and zero temperature on the threshold E = 4|J|.
RING = {"J": [1, -1, -1, 1, -1], "E": [3, 3, np.inf, 4, 4], "T": [0.5, 0.5, 1, 0, 0]}
TORUS = {"J": [1, -1, 1], "E": [4, 1, np.inf], "T": 3.4, "dim": 2}


def assert_agrees(estimate, exact, precision=None):
    """Within four errors, which must be small enough for that to mean something."""
    assert np.shape(estimate.value) == np.shape(exact)
    assert np.all(np.abs(estimate.value - exact) <= 4 * estimate.error + 1e-12), (estimate, exact)
    assert precision is None or np.max(estimate.error) < precision


def histogram_scores(run, exact, point):
    """(simulated - exact) / error, for bins that part all configurations by their probability."""
    orbits, probability, *_ = exact._solutions[point]
    order = np.argsort(probability / orbits.sizes)
    bins = np.empty(len(order), int)
    quantiles = (np.cumsum(probability[order]) * 200).astype(int)
    bins[order] = np.unique(quantiles, return_inverse=True)[1]
    expected = np.bincount(bins, probability)
    everyone = np.arange(run.replicas)
    seen = [run._snapshots.states(everyone, i)[:, point] for i in range(len(run.snapshot_times))]
    codes = np.array(seen, np.uint64) @ 2 ** np.arange(orbits.sites, dtype=np.uint64)
    found = orbits._orbit_of(codes.ravel()).reshape(32, -1, run.replicas)
    assert (probability[found] > 0).all()
    blocks = (np.eye(len(expected))[bins[block]].mean(axis=0) for block in found)
    estimate = statistics.average(blocks, ensembles=1)
    common = (expected * found.size > 30) & (expected < 1 - 1e-9)
    # The variance of a count goes with its mean, so a bin that is low by chance shows too little
    # scatter. The error is therefore scaled to the expected count, as in Pearson's test.
    value, error, expected = estimate.value[common], estimate.error[common], expected[common]
    return (value - expected) / (error * np.sqrt(expected / value))


@pytest.mark.filterwarnings("ignore:there are .* stationary states")
@pytest.mark.parametrize(
    ("size", "density"),
    [
        (5, 2 / 5),
        (12, 0.5),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(13, 5 / 13), ((4, 4), 0.5), ((4, 5), 0.35)]
        ),
    ],
)
@pytest.mark.slow
def test_small_lattices_have_the_exact_flux_and_histogram(size, density):
    model = km.KLS(**(TORUS if isinstance(size, tuple) else RING))
    exact = km.solve_exact(model, size, density)
    runs = [
        km.simulate(model, size, density, sweeps=30_000, replicas=192, seed=s) for s in (1, 2, 3)
    ]
    for name in ("flux", "forward_flux", "reverse_flux"):
        assert_agrees(getattr(runs[0], name), getattr(exact, name), 2e-3 if size == 5 else 7e-4)
    # The bins of one run share their noise, so it takes several runs to pin the mean square down.
    points = range(len(exact.flux))
    scores = np.array(
        [np.hstack([histogram_scores(run, exact, i) for i in points]) for run in runs]
    )
    assert np.abs(scores[0]).max() < 4.7
    assert np.mean(scores**2) < 1.05 + 4 * np.sqrt(2 / scores.shape[1])


def test_the_histogram_test_notices_a_temperature_that_is_five_percent_off():
    run = km.simulate(km.KLS(J=-1, E=3, T=[0.5] * 5), 12, 0.5, sweeps=20_000, replicas=192)
    scores = histogram_scores(run, km.solve_exact(km.KLS(J=-1, E=3, T=0.525), 12, 0.5), 0)
    assert np.abs(scores).max() > 4.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "size", "density", "pattern"),
    [
        (km.KLS(J=[-1, 0.3], E=1, T=1, acceptance="glauber"), 12, [[0.25], [0.5]], "1*00"),
        (km.KLS(**TORUS), (4, 5), 0.35, "1*/01"),
        (km.example_model("two-species"), 9, (3 / 9, 2 / 9), "120"),
        (km.example_model("langmuir-tasep"), 8, None, "101"),
        (km.NagelSchreckenberg(p=[0.25, 0.6]), 12, 5 / 12, "1010"),
        (
            km.Model({"1*0 -> 0*1": 3, "10 -> 01": 0.5, "011 -> 101": 2, "100 -> 010": 1}),
            9,
            4 / 9,
            "110",
        ),
        (km.Model({"1*/*0 -> 0*/*1": 1, "0/1 -> 1/0": 2, "011 -> 101": 0.5}), (4, 3), 0.5, "1/1"),
        (
            km.Model({"01 -> 10": "1/2", "0110 -> 0101": 0.3}),
            4,
            0.5,
            "11",
        ),
    ],
    ids=["glauber", "2D", "species", "langmuir", "parallel", "long hops", "diagonal", "tight ring"],
)
def test_every_observable_is_exact(model, size, density, pattern):
    exact = km.solve_exact(model, size, density)
    run = km.simulate(model, size, density, sweeps=8000, replicas=192, seed=2)
    for name in ("flux", "forward_flux", "reverse_flux", "density", "species_flux"):
        assert_agrees(getattr(run, name), getattr(exact, name), 3e-3)
    assert_agrees(run.species_density, exact.species_density, 1e-3)
    coarse = 5 if size == 4 else 1  # on four sites the replicas are nearly copies of each other
    assert_agrees(run.probability(pattern), exact.probability(pattern), 3e-3 * coarse)
    assert_agrees(run.gap_distribution(4), exact.gap_distribution(4), 5e-3 * coarse)
    assert_agrees(run.pair_correlation(4), exact.pair_correlation(4), 3e-3 * coarse)
    assert_agrees(run.structure_factor(), exact.structure_factor(), 3e-2 * coarse)
    assert_agrees(run.structure_factor([np.pi, 1.5]), exact.structure_factor([np.pi, 1.5]))


@pytest.mark.slow
def test_the_square_lattice_matches_an_independent_simulation():
    model = km.KLS(J=[-1, -1, -1, 1, 1], E=[1, 1, 4, 1, 4], T=3.4, dim=2)
    density = [0.5, 0.36, 0.5, 0.5, 0.5]
    run = km.simulate(model, 50, density, warmup=3000, sweeps=5000, replicas=64)
    known = np.array([0.036532, 0.037640, 0.150827, 0.021772, 0.091289])
    error = np.hypot(run.flux.error, [16e-6, 14e-6, 10e-6, 9e-6, 41e-6])
    assert_agrees(km.Estimate(run.flux.value, error), known, 1e-4)


def test_exactly_solvable_models_on_a_long_ring():
    settings = {"size": 2000, "warmup": 6000, "sweeps": 3000, "seed": 4}
    finite_size = 1e-4  # the corrections are about 0.25 / size

    def assert_near(run, flux):
        assert abs(run.flux.value - flux - finite_size) < finite_size + 4 * run.flux.error < 1e-3

    assert_near(
        km.simulate(km.example_model("solvable-kls"), density=0.3, **settings), 0.2512405778
    )
    traffic = km.simulate(km.NagelSchreckenberg(p=0.25), density=0.3, **settings)
    assert_near(traffic, (1 - np.sqrt(1 - 4 * 0.75 * 0.3 * 0.7)) / 2)
    assert_agrees(
        km.simulate(km.TASEP(q=1), density=0.3, **settings).flux, 0.21 * 2000 / 1999, 2e-4
    )


@pytest.mark.slow
def test_the_relaxation_from_a_given_state_follows_the_master_equation():
    """In continuous time, at each site: this also checks the unit of time and the true frame."""
    rates, times = (2.5, 0.5), [0, 0.3, 1, 4]
    states = [s for s in itertools.product((0, 1), repeat=6) if sum(s) == 3]
    generator, flux = np.zeros((20, 20)), np.zeros(20)
    for (i, state), x in itertools.product(enumerate(states), range(-1, 5)):
        if hop := state[x] - state[x + 1]:
            after = list(state)
            after[x], after[x + 1] = after[x + 1], after[x]
            generator[i, [states.index(tuple(after)), i]] += np.array([1, -1]) * rates[hop < 0]
            flux[i] += hop * rates[hop < 0] / 6
    exact = np.array([expm(generator * t)[states.index((1, 1, 1, 0, 0, 0))] for t in times])
    model = km.Model({"10 -> 01": rates[0], "01 -> 10": rates[1]})
    runs = [km.simulate(model, 6, initial="111000", times=times, seed=s) for s in range(40)]
    series = np.array([run.flux_series.value for run in runs])
    errors = np.array([run.flux_series.error for run in runs])
    mean_error = np.sqrt((errors**2).mean(axis=0))
    assert_agrees(km.Estimate(series.mean(axis=0), mean_error / 40**0.5), exact @ flux, 0.01)
    assert series.std(axis=0, ddof=1)[1:] == pytest.approx(mean_error[1:], rel=0.3)
    profiles = np.array([[run.snapshots(replica) for replica in range(16)] for run in runs])
    assert np.abs(profiles.mean(axis=(0, 1)) - exact @ np.array(states)).max() < 0.07


def test_a_tiny_flux_keeps_its_digits():
    model = km.Model({"10 -> 01": "exp(-60)", "0 -> 1": 1, "1 -> 0": 1})
    flux = km.simulate(model, 200, sweeps=1000).flux
    assert abs(flux.value / np.exp(-60) - 0.25) < 4 * flux.error / np.exp(-60) < 1e-3
