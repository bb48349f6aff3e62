"""Time headways, in theory and simulation, against the exact distributions."""

import numpy as np
import pytest
from scipy.integrate import simpson

import klsmft as km

TIMES = np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12])
STEPS = np.arange(1, 16)
KLS = km.KLS(J=[-1, -0.5], E=[3, 0.5], T=[0.5, 1]), [0.5, 0.3]
# The share of headways longer than 1, 2, 5, 10 and 20, from a C loop on 20,000 sites, to 5e-4.
LONGER = [[0.9840, 0.9313, 0.5687, 0.0798, 0.0001], [0.8813, 0.7244, 0.3826, 0.1229, 0.0134]]


def tasep(t, c):
    h = 1 - c
    return sum(x / (1 - x) * (np.exp(-x * t) - np.exp(-t)) for x in (c, h)) - t * np.exp(-t)


def traffic(steps, c, p):
    q = 1 - p
    y = (1 - np.sqrt(1 - 4 * q * c * (1 - c))) / 2 / q
    terms = (
        q * y / (x - y) * ((1 - q * y / x) ** (steps - 1) - p ** (steps - 1)) for x in (c, 1 - c)
    )
    return sum(terms) - q**2 * (steps - 1) * p ** (steps - 2.0)


def assert_within_errors(found, exact, precision):
    assert abs((found.value - exact) / found.error).max() < 4
    assert found.error.max() < precision


def test_the_tasep():
    found = km.time_headways(km.TASEP(q=[[1], [2]]), 4, [0.3, 0.6], times=TIMES)
    exact = [[q * tasep(q * TIMES, c) for c in (0.3, 0.6)] for q in (1, 2)]
    np.testing.assert_allclose(found, exact, atol=1e-4)


def test_times_may_have_any_order_shape_and_length():
    times = np.array([[5, 0], [1e9, 5]])
    found = km.time_headways(km.TASEP(q=1), 4, 0.3, times=times)
    np.testing.assert_allclose(found, tasep(times, 0.3), atol=1e-4)


@pytest.mark.slow
def test_traffic():
    found = km.time_headways(km.NagelSchreckenberg(p=0.25), 6, 0.3, times=STEPS)
    np.testing.assert_allclose(found, traffic(STEPS, 0.3, 0.25), atol=1e-6)


@pytest.mark.slow
def test_kls_against_a_simulation():
    found = km.time_headways(KLS[0], 6, KLS[1], times=[1, 2, 5, 10, 20], survival=True)
    np.testing.assert_allclose(found, LONGER, atol=0.005)


@pytest.mark.slow
def test_they_add_up_to_one_and_their_mean_tends_to_the_inverse_flux():
    model, t, misses = km.KLS(J=-0.5, E=0.5, T=1), np.linspace(0, 100, 2001), []
    for n in (2, 4, 6):
        density = km.time_headways(model, n, 0.3, times=t)
        assert simpson(density, x=t) == pytest.approx(1, abs=1e-5)
        misses.append(abs(simpson(t * density, x=t) * km.solve(model, n, 0.3).forward_flux - 1))
    assert misses[0] > 2 * misses[1] > 4 * misses[2]
    assert misses[2] < 0.003


@pytest.mark.slow
def test_an_open_chain_of_independent_sites_has_the_headways_of_a_ring():
    model = km.TASEP(q=1, alpha=0.3, beta=0.7)
    found = km.time_headways(model, 4, size=40, times=TIMES, at=10)
    np.testing.assert_allclose(found, tasep(TIMES, 0.3), atol=1e-4)
    run = km.simulate(model, 40, sweeps=500)
    assert_within_errors(run.time_headways(TIMES, at=10, sweeps=3200), tasep(TIMES, 0.3), 0.002)


@pytest.mark.slow
def test_wide_particles_have_the_mean_of_their_flux():
    t = np.linspace(0, 120, 1201)
    longer = km.time_headways(km.TASEP(q=1, width=2), 6, 0.2, times=t, survival=True)
    assert simpson(longer, x=t) == pytest.approx((1 - 0.2) / (0.2 * (1 - 0.4)), rel=0.003)


@pytest.mark.slow
def test_the_simulator_measures_those_of_the_tasep():
    run = km.simulate(km.TASEP(q=1), 2000, 0.3, warmup=0, sweeps=300)
    assert_within_errors(run.time_headways(TIMES), tasep(TIMES, 0.3), 0.002)
    wide, t = run.time_headways(2, bin_width=2), np.linspace(1, 3, 101)
    assert abs(wide.value - simpson(tasep(t, 0.3), x=t) / 2) < 4 * wide.error < 0.006


@pytest.mark.slow
def test_the_simulator_measures_those_of_traffic():
    run = km.simulate(km.NagelSchreckenberg(p=0.25), 4000, 0.3, warmup=4000, sweeps=1000)
    assert_within_errors(run.time_headways(STEPS), traffic(STEPS, 0.3, 0.25), 0.0004)


@pytest.mark.slow
def test_the_simulator_measures_those_of_kls():
    run = km.simulate(KLS[0], 20_000, KLS[1], warmup=5000, sweeps=1000, replicas=8)
    found = run.time_headways([1, 2, 5, 10, 20], survival=True)
    assert_within_errors(km.Estimate(found.value, np.hypot(found.error, 5e-4)), LONGER, 0.0015)


@pytest.mark.slow
def test_the_simulators_errors_match_its_scatter():
    runs = (km.simulate(km.TASEP(q=1), 200, 0.3, sweeps=400, seed=seed) for seed in range(30))
    found = [run.time_headways([1, 2, 5], survival=True) for run in runs]
    ratio = np.std([x.value for x in found], 0, ddof=1) / np.mean([x.error for x in found], 0)
    assert ((ratio > 0.65) & (ratio < 1.35)).all()


@pytest.mark.parametrize(
    ("model", "times", "message"),
    [
        (km.KLS(1, 1, 4, dim=2), 1, "one-dimensional"),
        (km.example_model("contact-process"), 1, "no rule .* moves a particle"),
        (km.TASEP(q=1), -1, "at least 0"),
        (km.NagelSchreckenberg(p=0.5), 1.5, "whole numbers"),
    ],
)
def test_what_has_no_headways_is_refused(model, times, message):
    with pytest.raises(km.InputError, match=message):
        km.time_headways(model, 2, 0.3, times=times)


@pytest.mark.slow
def test_a_sweep_records_them(tmp_path):
    found = km.sweep(
        km.TASEP(q=1), 4, [0.3, 0.6], headways=TIMES, simulate={"size": 500, "sweeps": 300}
    )
    exact = np.array([tasep(TIMES, c) for c in (0.3, 0.6)])
    np.testing.assert_allclose(found.headway_distribution, exact, atol=1e-4)
    measured = (found[f"simulated_headway_distribution{x}"].values for x in ("", "_error"))
    assert_within_errors(km.Estimate(*measured), exact, 0.006)
    km.save_sweep(found, tmp_path / "headways.csv")
    assert "headway_distribution_0.25" in (tmp_path / "headways.csv").read_text()


def test_an_empty_road_has_none():
    with pytest.raises(km.ConvergenceError, match="no time headways"):
        km.time_headways(km.TASEP(q=1), 4, 0, times=1)
    assert np.isnan(km.time_headways(km.TASEP(q=1), 4, 0, times=1, on_failure="mark"))


def test_the_bond_is_named_if_none_was_chosen():
    track = km.TASEP(1, 0.3, 0.7)
    with pytest.warns(km.PhysicsWarning, match="from site 3 to site 4"):
        km.time_headways(track, 1, size=8, times=1)


@pytest.mark.slow
@pytest.mark.parametrize("model", [km.TASEP(q=1), km.NagelSchreckenberg(0.5)], ids=repr)
def test_an_immense_wait_is_refused_at_once(model):
    with pytest.raises(km.ConvergenceError, match="mean headway is so long"):
        km.time_headways(model, 2, 1e-6, times=1e9)


def test_the_simulator_stops_watching_once_every_headway_has_ended():
    run = km.simulate(km.TASEP(q=1), 20, 0.3, sweeps=64, replicas=8)
    assert run.time_headways([0, 1e7], survival=True).value.tolist() == [1, 0]
