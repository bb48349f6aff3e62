"""Error bars that match the scatter over seeds, and warnings where they cannot."""

import numpy as np
import pytest
from random_simulations import check_simulation

import klsmft as km
from klsmft.sim import plan
from klsmft.sim.measure import statistics


@pytest.mark.filterwarnings("ignore::klsmft.errors.PhysicsWarning")
@pytest.mark.parametrize(
    ("model", "size"),
    [(km.KLS(J=[0, 1, -1], E=[np.inf, 3, 3], T=0.5), 100), (km.KLS(-1, 1, 3.4, dim=2), 8)],
)
@pytest.mark.slow
def test_the_scatter_over_seeds_is_the_reported_error(model, size, monkeypatch):
    monkeypatch.setattr(plan, "SNAPSHOT_BYTES", 0)  # the fewest snapshots, to save time
    runs = [km.simulate(model, size, 0.5, sweeps=1000, seed=seed).flux for seed in range(100)]
    scatter = np.std([flux.value for flux in runs], axis=0, ddof=1)
    ratio = scatter / np.sqrt(np.mean([flux.error**2 for flux in runs], axis=0))
    assert np.all((ratio > 0.75) & (ratio < 1.3)), ratio


def test_both_slow_and_shared_noise_are_counted():
    """Neither the replicas' scatter nor blocks of time alone would get this variance of 2."""
    rng = np.random.default_rng(0)
    slow, shared = 8 * rng.normal(size=(1, 64, 2000)), 32**0.5 * rng.normal(size=(32, 1, 2000))
    blocks = slow + shared + rng.normal(size=(32, 64, 2000))
    assert np.mean(statistics.average(blocks, 1).error ** 2) == pytest.approx(2, rel=0.03)
    for reduce in (statistics.series, statistics.drift):
        estimate = reduce(blocks, 1)
        assert np.mean(estimate.error**2) == pytest.approx(np.var(estimate.value), rel=0.1)


@pytest.mark.slow
def test_a_run_that_still_relaxes_says_so():
    with pytest.warns(km.PhysicsWarning, match=r"flux is still drifting at 1 of 2.*\[1\].*warmup"):
        run = km.simulate(km.KLS(J=[0, 1], E=3, T=0.5), 700, 0.5, warmup=0, sweeps=500)
    assert run.drift.value[1] < 0
    with pytest.warns(km.PhysicsWarning, match="possible hops per site is still drifting"):
        run = km.simulate(km.KLS(J=1, E=1, T=0.5), 2000, 0.5, warmup=3000, sweeps=6000)
    assert abs(run.drift.value) < 3 * run.drift.error < run.flux.value - 0.000765  # the true flux
    with pytest.warns(km.PhysicsWarning, match="density is still drifting"):
        km.simulate(km.Model({"0 -> 1": 0.01, "1 -> 0": 1e-3}), 200, warmup=0, sweeps=500)


def test_a_run_without_events_claims_no_certainty():
    model = km.KLS(J=1, E=1, T=0.1)
    with pytest.warns(km.PhysicsWarning, match="hardly changed"):
        flux = km.simulate(model, 12, 0.5, sweeps=2000).flux
    assert abs(flux.value - km.solve_exact(model, 12, 0.5).flux) < flux.error


def test_one_replica_has_no_error_bar():
    run = km.simulate(km.TASEP(q=1), 10, 0.5, sweeps=300, replicas=1)
    assert np.isnan(run.flux.error) and run.flux.value == pytest.approx(25 / 90, abs=0.03)


def test_a_run_goes_on_until_the_target_error_is_met():
    fractions = []
    settings = {"sweeps": 300, "target_error": 5e-4}
    run = km.simulate(km.TASEP(q=1), 10, 0.5, **settings, progress=fractions.append)
    assert run.sweeps > 1000 and run.snapshot_times[-1] == run.sweeps
    assert abs(run.flux.value - 25 / 90) < 4 * run.flux.error <= 4 * 5e-4
    pairs = run.probability("10")
    assert abs(pairs.value - 25 / 90) < 4 * pairs.error
    assert fractions == sorted(fractions) and fractions[-1] == 1
    with pytest.warns(km.PhysicsWarning, match="target error was not met"):
        assert km.simulate(km.TASEP(q=1), 10, 0.5, **settings, max_sweeps=700).sweeps == 600


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
@pytest.mark.parametrize("rate", [1, 0.3])
def test_noise_that_freezes_in_is_in_the_error(rate):
    """Dimers cover 1 - exp(-2) of a line, however the first attempts happen to fall."""
    model = km.Model({"00 -> 11": rate, "1 -> 2": 1, "2 -> 1": 1})
    runs = [km.simulate(model, 200, (0, 0), sweeps=256, seed=seed).density for seed in range(20)]
    scores = [(run.value - 1 + np.exp(-2)) / run.error for run in runs]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_rule_that_is_too_slow_for_the_run_is_named():
    leaky = km.Model({"10 -> 01": 1, "1 -> 0": 1e-9})
    with pytest.warns(km.PhysicsWarning, match="'1 -> 0' is too slow"):
        km.simulate(leaky, 20, 0.5, sweeps=300)


@pytest.mark.filterwarnings("error:.*too slow")
def test_but_not_one_that_acts_on_particles_which_pass_through():
    rules = {"|0 -> |1": 0.1, "1 -> 2": 1, "2| -> 0|": 1, "1 -> 0": 0.004}
    gene = km.Model(rules | {"20 -> 01": {"rate": 1, "displacement": 1}}, width=2)
    run, exact = km.simulate(gene, 6, warmup=150, sweeps=150), km.solve_exact(gene, 6)
    assert abs(run.flux.value - exact.flux) < 4 * run.flux.error


@pytest.mark.slow
def test_random_rules_against_the_master_equation():
    runs = [run for shape in range(8) for seed in range(4) for run in check_simulation(shape, seed)]
    quiet = [(scores, lively) for scores, lively, warned in runs if not warned]
    counted = np.concatenate([scores[lively] for scores, lively in quiet])
    assert len(counted) > 100 and 0.8 < np.sqrt(np.mean(counted**2)) < 1.25
    assert max(abs(scores).max() for scores, _ in quiet) < 5


def test_lattices_that_have_all_died_out_are_warned_of():
    """A full lattice would stay full, so the exact density is not the 0 that these show."""
    with pytest.warns(km.PhysicsWarning, match="absorbed"):
        km.simulate(km.Model({"100 -> 101": 1, "01 -> 00": 1}), 8, 0.2, sweeps=300, replicas=4)
