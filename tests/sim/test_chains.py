"""The simulator on open and uneven chains."""

import numpy as np
import pytest
from small_chains import CHAINS, RATES, BruteForce, derrida

import klsmft as km
from klsmft.sim import runner

pytestmark = pytest.mark.filterwarnings("error::klsmft.PhysicsWarning")
slow = pytest.mark.slow


def assert_agrees(estimate, exact, precision):
    assert np.shape(estimate.value) == np.shape(exact)
    assert np.all(abs(estimate.value - exact) <= 4.5 * estimate.error), (estimate, exact)
    assert np.max(estimate.error) < precision


@pytest.mark.parametrize(
    "name", [name if name == "wide" else pytest.param(name, marks=slow) for name in CHAINS]
)
def test_against_the_master_equation(name):
    model, brute = CHAINS[name], BruteForce(CHAINS[name])
    run, fluxes = km.simulate(model, sweeps=4000, replicas=2048), brute.steady @ brute.crossing
    assert_agrees(run.density_profile, brute.density(brute.steady), 3e-3)
    assert_agrees(run.flux_profile, fluxes, 3e-3)
    assert_agrees(run.flux, fluxes.mean(), 1e-3)
    assert_agrees(run.density, brute.density(brute.steady).mean(), 2e-3)
    assert_agrees(run.probability("*1*0", at=0), brute.probability("*1*0", 0), 5e-3)
    early = km.simulate(model, times=[1, 3], replicas=8192)
    expected = np.array([brute.at_time(time) for time in (1, 3)])
    assert_agrees(early.density_profile_series, brute.density(expected), 0.03)
    assert all(brute.allowed("".join(map(str, state))) for state in run.configurations)


def test_the_open_tasep_in_each_phase():
    alpha, beta = [0.3, 0.7, 1], [0.7, 0.3, 1]
    run = km.simulate(km.TASEP(1, alpha, beta), 30, sweeps=2000)
    assert_agrees(run.flux, np.vectorize(derrida)(30, alpha, beta), 6e-4)
    assert run.configurations.shape == (3, 64, 30)


@slow
def test_rings_with_uneven_rates_or_wide_particles():
    model = km.TASEP(RATES)
    run, exact = (
        km.simulate(model, density=3 / 7, sweeps=24_000),
        km.solve_exact(model, density=3 / 7),
    )
    assert_agrees(run.density_profile, exact.density_profile, 3e-3)
    assert_agrees(run.flux_profile, exact.flux_profile, 1e-3)
    assert_agrees(run.gap_distribution(3), exact.gap_distribution(3), 3e-3)
    assert_agrees(km.simulate(km.TASEP(1, width=4), 20, 0.15).flux, 3 * 8 / 10 / 20, 3e-4)


@slow
def test_the_scatter_over_seeds_is_the_reported_error():
    """Layers that merged, or were counted as independent, would be off by a factor of 2 to 8."""
    runs = [km.simulate(km.TASEP(1, 0.9, 0.9), 30, sweeps=400, seed=seed) for seed in range(60)]
    for estimates in ([run.flux for run in runs], [run.density_profile[15] for run in runs]):
        scatter = np.std([each.value for each in estimates], ddof=1)
        assert 0.75 < scatter / np.sqrt(np.mean([each.error**2 for each in estimates])) < 1.3


def test_a_chain_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "ROUND_SECONDS", 0)
    settings = {"sweeps": 300, "checkpoint": tmp_path / "run.npz"}

    def interrupt(fraction):
        if fraction > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        km.simulate(CHAINS["wide"], **settings, progress=interrupt)
    resumed, whole = (
        km.simulate(CHAINS["wide"], **settings),
        km.simulate(CHAINS["wide"], sweeps=300),
    )
    assert np.array_equal(resumed.density_profile.value, whole.density_profile.value)
