"""Error bars that match the scatter over seeds, and warnings where they cannot."""

import numpy as np
import pytest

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
