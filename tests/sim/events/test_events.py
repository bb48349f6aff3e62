"""The event-driven engine against answers that it shares nothing with."""

import warnings

import numpy as np
import pytest
import random_chains
import random_crystals
from random_simulations import check_simulation
from small_chains import BruteForce

import klsmft as km


def events(*given, **named):
    return km.simulate(*given, **named, engine="events")


def score(found, exact):
    return (found.value - exact) / found.error


def test_random_rules_over_eight_decades_follow_their_master_equation():
    runs = [run for number in range(16) for run in check_simulation(number, 4, "events")]
    scores = np.concatenate([scores[lively] for scores, lively, warned in runs if not warned])
    assert len(scores) > 40 and abs(scores).max() < 4 and 0.7 < np.std(scores) < 1.3


@pytest.mark.slow
def test_random_chains_with_ends_widths_and_uneven_rates():
    scores = []
    for seed in (seed for seed in range(36) if random_chains.KINDS[seed % 6] != "parallel"):
        with warnings.catch_warnings(action="ignore"):
            bulk, size, density, reservoirs = random_chains.draw(seed)
            model = km.with_reservoirs(bulk, *reservoirs) if reservoirs else bulk
        if density is None:
            brute = BruteForce(bulk, size, density, reservoirs)
            run = events(model, size, times=[5], replicas=200, seed=seed)
            exact = brute.density(brute.at_time(5))
            lively = (exact > 0.05) & (exact < 0.95)
            assert abs(run.density_profile.value - exact).max() < 0.15
            scores += list(score(run.density_profile, exact)[lively])
    assert len(scores) > 40 and 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.35


@pytest.mark.slow
def test_random_crystals():
    found = [random_crystals.scores(seed, replicas=256, engine="events") for seed in range(6)]
    scores = np.hstack([each.ravel() for both in found for each in both])
    assert np.nanmax(abs(scores)) < 4 and 0.7 < np.sqrt(np.nanmean(scores**2)) < 1.3


@pytest.mark.parametrize(
    ("model", "size", "density"),
    [
        (km.KLS(J=-1, E=[1, 3], T=0.5), 12, 0.5),
        (km.KLS(J=1, E=2, T=3, dim=2), (4, 4), 0.25),
        (km.KLS(J=-1, E=1, T=2, lattice="kagome"), 2, 0.5),
        (km.TASEP(q=1, width=3), 14, 3 / 14),
        (km.TASEP(q=km.PerSite(np.geomspace(0.1, 30, 9))), None, 4 / 9),
        (km.TASEP(q=km.PerSite([3, 1, 0.2, 5, 1, 1, 2]), alpha=0.4, width=2), None, None),
    ],
)
def test_the_results_are_those_of_the_other_engine(model, size, density):
    run = events(model, size, density, sweeps=3000, replicas=41)
    exact = km.solve_exact(model, size, density)
    for found, true in [
        (run.flux, exact.flux),
        (run.forward_flux, exact.forward_flux),
        (run.probability("00"), exact.probability("00")),
    ]:
        assert np.all(abs(found.value - true) < 4 * found.error)
        assert np.all(found.error < 0.06 * true)
    assert run.engine == "events" and "engine='events'" in repr(run)
    assert run.by_replica.density.shape[-1] == 41 and run.flux_series.value.shape[-1] == 32


def test_a_cold_gas_with_rates_eight_decades_apart_has_true_errors():
    """A hop out of the ground state is undone a hundred million times faster."""
    model, exact = (model := km.KLS(J=-1, E=1, T=0.163)), km.solve_exact(model, 8, 0.5)
    runs = [events(model, 8, 0.5, sweeps=10**10, replicas=16, seed=seed) for seed in range(40)]
    for name in ("flux", "reverse_flux"):
        scores = [score(getattr(run, name), getattr(exact, name)) for run in runs]
        assert abs(np.mean(scores)) < 0.55 and 0.7 < np.std(scores) < 1.4
    assert runs[0].flux.error < 0.03 * exact.flux < 1e-8


def test_every_rule_has_its_frequency_even_if_snapshots_never_show_it():
    model = km.Model({"0 -> 1": 1e-4, "1 -> 2": 1e4, "2 -> 0": 1e-4})
    found = events(model, 10, sweeps=10**7).frequency("1 -> 2")
    assert abs(score(found, 1 / (2e4 + 1e-4))) < 4 and found.error < 0.01 * found.value


def test_headways_of_a_lone_particle_are_sums_of_its_waits():
    run = events(km.TASEP(q=1), 3, 1 / 3, sweeps=2000, replicas=16)
    times = np.array([1.0, 2, 5])
    found = run.time_headways(times, survival=True, sweeps=20_000)
    assert np.all(abs(score(found, np.exp(-times) * (1 + times + times**2 / 2))) < 4)
    assert found.error.max() < 0.003


def test_a_sensitivity_keeps_the_engine():
    model = km.Model({"0 -> 1": "a", "1 -> 0": 1e-7}, {"a": 1e-7})
    found = events(model, 20, sweeps=10**10, replicas=8).sensitivity("density").parameters["a"]
    assert abs(score(found, 0.25e7)) < 4 and found.error < 0.1e7


@pytest.mark.parametrize(
    ("model", "density"), [(km.Model({"00 -> 11": 1}), 0), (km.TASEP(q=1), 1), (km.TASEP(q=0), 0.5)]
)
def test_a_frozen_lattice_ends_at_once_with_a_warning(model, density):
    with pytest.warns(km.PhysicsWarning, match="8 of 8 lattices are frozen"):
        run = events(model, 1000, density, sweeps=10**14, replicas=8)
    assert run.density.value == pytest.approx(density or 1 - np.exp(-2), abs=0.01)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (km.TASEP(q=1), {"engine": "event"}, "did you mean 'events'"),
        (km.TASEP(q=1), {"engine": "bitwise", "tracers": True}, "cannot follow"),
        (km.TASEP(q=1), {"tracers": 10}, "True or False"),
        (km.TASEP(q=1e12), {"engine": "events"}, "beyond the limit"),
        (km.NagelSchreckenberg(p=0.2), {"engine": "events"}, "random-sequential"),
        (km.NagelSchreckenberg(p=0.2), {"tracers": True}, "random-sequential"),
    ],
)
def test_what_cannot_be_run_is_refused(model, options, message):
    with pytest.raises(km.InputError, match=message):
        km.simulate(model, 20, 0.5, **options)
