"""Rates that change in time: in theory, exactly and in simulation."""

import pickle

import numpy as np
import pytest
from random_currents import check_driving
from scipy.integrate import quad

import klsmft as km

SIGNAL = km.Schedule({0: 1, 5: 0}, period=10)
LIGHT = km.TASEP(q=1, alpha=0.6, beta=SIGNAL)
FIELD = km.Schedule({0: -1, 5: 6}, period=10, interpolate=True)


def test_the_values_of_a_schedule():
    late = km.Schedule({2: 1, 3: 5}, period=4)
    assert late([0, 2, 3, 6.5, -0.5]).tolist() == [5, 1, 5, 1, 5]
    assert km.Schedule({2: 1, 3: 5}, 4, interpolate=True)([0.5, 2.5, 3.75]).tolist() == [3, 3, 4]
    assert km.Schedule({0: 0, 4: 1}, 4, interpolate=True)([3, 4, 5]).tolist() == [0.75, 0, 0.25]
    assert km.Schedule({2: 1, 3: 5})([0, 9]).tolist() == [1, 5]
    assert km.Schedule({0: 1, 0.05: 0}, period=0.1)(0.3) == 1
    assert pickle.loads(pickle.dumps(LIGHT)) == LIGHT != LIGHT.replace(beta=late)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: km.Schedule({5: 0, 0: 1}), "increasing order, but 0 follows 5"),
        (lambda: km.Schedule({0: 1, 12: 0}, period=10), "12 is beyond its period of 10"),
        (lambda: km.Schedule({0: 1, 10: 0}, period=10), "is its period"),
        (lambda: km.Schedule({-1: 1}), "at least 0"),
        (lambda: km.Schedule({0: 1}, period=0), "one positive number"),
        (lambda: km.Schedule([1, 0]), "takes {time: value}"),
        (lambda: km.Schedule({0: "on"}), "value at time 0 must be a real number"),
        (lambda: km.Schedule({0: 1, 1: np.inf}, interpolate=True), "infinite"),
        (lambda: LIGHT.replace(beta=km.Schedule({0: 1, 5: -1})), "negative, -1 at beta = -1"),
        (lambda: km.KLS(1, 1, km.Schedule({0: 1, 1: -1})), "T must lie in"),
        (lambda: km.NagelSchreckenberg(km.Schedule({0: 0.1, 0.5: 0.2})), "whole numbers, got 0.5"),
        (lambda: km.solve(km.TASEP(1), 2, SIGNAL), "density cannot be a Schedule"),
        (lambda: km.flux_gradient(LIGHT, 2, size=5), "needs constant rates"),
        (lambda: km.current_variance(LIGHT, 2, size=5), "needs constant rates"),
        (lambda: km.solve_exact(LIGHT, 4).cumulants(2), "needs constant rates"),
        (lambda: km.fit_profile(LIGHT, 2, [0.3, 0.4], free="alpha"), "needs constant rates"),
        (lambda: km.fit(km.KLS(1, FIELD), 2, [0.2, 0.4], [0.1, 0.1]), "needs constant rates"),
        (lambda: km.with_reservoirs(km.KLS(1, FIELD, 2), 0.3, 0.6), "needs constant rates"),
        (lambda: km.simulate(LIGHT, 5, engine="bitwise"), "cannot follow a Schedule"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(km.InputError, match=words):
        make()


def test_a_rate_that_is_negative_only_on_the_way_is_found():
    ramp = km.Schedule({0: 0, 1: 1}, period=2, interpolate=True)
    model = km.Model({"|0 -> |1": "(x - 0.3)**2 - 0.001", "1| -> 0|": 1}, {"x": ramp})
    for call in (km.solve_exact, km.simulate, lambda model, size: km.solve(model, 1, size=size)):
        with pytest.raises(km.InputError, match="the rate is negative"):
            call(model, 1)


def test_a_state_that_never_repeats_is_refused():
    once = LIGHT.replace(beta=km.Schedule({0: 1, 5: 0}))
    never = LIGHT.replace(alpha=km.Schedule({0: 1, 1: 0}, period=np.pi))
    for model, words in ((once, "beta never repeats"), (never, "never repeat together")):
        for call in (
            km.solve_exact,
            km.simulate,
            lambda model, size: km.solve(model, 1, size=size),
        ):
            with pytest.raises(km.InputError, match=words):
                call(model, 4)
    run = km.simulate(never, 4, times=[3, 12], replicas=2000).density_series
    assert (
        abs(run.value - km.evolve(never, 4, size=4, times=[3, 12]).density) < 4 * run.error
    ).all()


def test_a_constant_schedule_is_a_constant():
    flat = LIGHT.replace(beta=km.Schedule({0: 0.7, 3: 0.7}, period=5))
    assert flat == LIGHT.replace(beta=0.7)
    nearly = LIGHT.replace(beta=km.Schedule({0: 0.7, 3: 0.7 + 1e-12}, period=5))
    expected = np.asarray(km.solve(flat, 2, size=20).density_profile)
    assert km.solve(nearly, 2, size=20).density_profile == pytest.approx(expected, abs=1e-9)


def test_a_traffic_light():
    exact, theory = km.solve_exact(LIGHT, 8), km.solve(LIGHT, 8, size=8)
    run = km.simulate(LIGHT, 8, sweeps=5001, seed=1)
    assert (exact.flux, theory.flux) == pytest.approx([0.2322886039] * 2, abs=1e-10)
    assert theory.probability("11", at=6) == pytest.approx(exact.probability("11", at=6), 1e-8)
    assert run.sweeps == 5040 and run.flux.error < 1e-3
    for found, expected in (
        (run.frequency("1| -> 0|"), exact.flux),
        (run.density_profile, exact.density_profile),
    ):
        assert (abs(found.value - expected) < 4 * np.asarray(found.error)).all()


@pytest.mark.filterwarnings("ignore:the lattice")
def test_snapshots_do_not_lock_on_to_the_period():
    """Each of the 32 snapshots of the first replica falls on the start of a period."""
    blinking = km.Model({"|0 -> |1": "50 * on", "|1 -> |0": "50 * (1 - on)"}, {"on": SIGNAL})
    found = km.simulate(blinking, 1, sweeps=320, warmup=20, replicas=128).probability("1")
    assert found.value == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    "seeds", [(0, 1, 3), pytest.param((2, 5, 7, 9, 14), marks=pytest.mark.slow)]
)
def test_random_chains_against_their_master_equation(seeds):
    assert {verdict for seed in seeds for verdict in check_driving(seed)} == {"right"}


def test_the_mean_of_a_rate_with_a_kink():
    """Without interaction the field leaves the sites independent."""
    gas = km.KLS(J=0, E=FIELD, T=0.7)
    drift = quad(lambda E: np.sign(E) * -np.expm1(-abs(E) / 0.7), -1, 6, points=[0])[0] / 7
    assert km.solve_exact(gas, 5, 0.4).flux == pytest.approx(0.3 * drift, 1e-9)
    assert km.solve(gas, 1, 0.4).flux == pytest.approx(0.24 * drift, 1e-9)
    found = km.simulate(gas, 5, 0.4, sweeps=2000).flux
    assert abs(found.value - 0.3 * drift) < 4 * found.error < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("period", [1e-7, 3, 1e5])
def test_both_forms_agree_at_any_period_and_reach_the_limits(period):
    gas = km.KLS(J=-1, E=km.Schedule({0: [0, 1], period / 4: 4}, period), T=1)
    line, ring = km.solve(gas, 4, 0.4), km.solve(gas, 4, 0.4, size=1)
    assert line.flux == pytest.approx(np.asarray(ring.flux), 1e-7)
    assert line.density == pytest.approx(0.4, abs=1e-11)
    gaps, pairs = line.gap_distribution(2), line.pair_correlation(2)
    assert pairs[:, 1] == pytest.approx(0.4 * np.asarray(gaps)[:, 0] - 0.16, abs=1e-9)
    if period > 100:
        held = np.asarray(km.solve(gas.replace(E=[0, 1, 4]), 4, 0.4).flux)
        assert line.flux == pytest.approx(held[:2] / 4 + 0.75 * held[2], 1e-4)


def test_steps_are_one_evolution_after_another():
    quench = km.KLS(J=-1, E=3, T=km.Schedule({0: 5, 2: 0.5}))
    before = km.evolve(quench.replace(T=5), 4, 0.5, times=2)
    expected = km.evolve(quench.replace(T=0.5), 4, initial=before, times=[0, 1, 30]).flux
    assert km.evolve(quench, 4, 0.5, times=[2, 3, 32]).flux == pytest.approx(
        np.asarray(expected), 1e-5
    )


def test_a_light_in_mid_road_under_parallel_update():
    red = km.PerSite([0.25, 0.25, 1, 0.25, 0.25, 0.25, 0.25])
    road = km.NagelSchreckenberg(km.Schedule({0: 0.25, 3: red}, period=5))
    exact, run = km.solve_exact(road, density=3 / 7), km.simulate(road, density=3 / 7, sweeps=2000)
    assert abs(run.flux.value - exact.flux) < 4 * run.flux.error < 3e-3
    found = run.density_profile
    assert (abs(found.value - exact.density_profile) < 4 * found.error).all()


@pytest.mark.slow
def test_a_magnet_that_cannot_follow_the_field_keeps_its_sign():
    """The state in which it has none also repeats, but is unstable."""
    field = km.Schedule({0: 0.3, 1: -0.3}, period=2)
    magnet = km.example_model("glauber-ising").replace(T=2.5, h=field)
    with pytest.warns(km.StartWarning):
        state = km.solve(magnet, 1)
    late = km.evolve(magnet, 1, times=300 + np.arange(0, 2, 0.002)).density
    assert state.density > 0.8 and state.density == pytest.approx(float(late.mean()), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 1])
def test_a_species_that_all_but_dies_out_grows_back_on_time(size):
    """dc/dt = 2 l c (1 - c) - c, so c falls by exp(-60) and then grows at the rate 7."""
    rules = {"10 -> 11": "l", "01 -> 11": "l", "1 -> 0": 1}
    contact = km.Model(rules, {"l": km.Schedule({0: 0, 60: 4}, period=120)})
    assert km.evolve(contact, 1, 0.875, times=480 / 7, size=size).density == pytest.approx(0.4375)
    assert km.solve(contact, 1, 0.5, size=size).density == pytest.approx((45 + 0.875) / 120)
    dying = contact.replace(l=km.Schedule({0: 4, 1: 0}))
    assert km.evolve(dying, 2, 0.5, times=1e6, size=size).density == 0
    with pytest.raises(km.ConvergenceError, match="amplify"):
        km.evolve(contact.replace(l=km.Schedule({0: 0, 300: 4})), 1, 0.875, times=340, size=size)


@pytest.mark.slow
def test_slow_modes_are_jumped_over_unless_the_path_matters():
    pulsed = {"a": km.Schedule({0: 1, 1: 0}, period=2)}
    poisoned = km.Model({"0 -> 1": "a", "1 -> 0": 1, "1 -> 2": 1e-3, "2 -> 0": 1e-4}, pulsed)
    expected = km.solve_exact(poisoned, 1).species_density
    assert km.solve(poisoned, 1, initial="0").species_density == pytest.approx(expected, 1e-7)
    dimers = km.solve(km.Model({"00 -> 11": "0.1 * a"}, pulsed), 2, initial="0")
    assert dimers.density == pytest.approx(1 - np.exp(-2), 1e-7)  # Flory's jamming density


@pytest.mark.filterwarnings("ignore:.*frozen")
def test_every_replica_starts_at_the_start_of_a_period():
    turns = {"a": km.Schedule({0: 1, 1: 0}, period=2)}
    race = km.Model({"0 -> 1": "a", "0 -> 2": "1 - a"}, turns)
    found = km.simulate(race, 500, initial="0", sweeps=128, warmup=51).species_density[0]
    assert abs(found.value - 1 / (1 + np.exp(-1))) < 4 * found.error < 0.02


def test_a_shock_is_warned_of_under_driving_too():
    with pytest.warns(km.PhysicsWarning, match="shock"):
        km.solve(km.TASEP(1, 0.3, km.Schedule({0: 0.4, 1: 0.2}, period=2)), 2, size=60)


def test_a_stopped_run_goes_on_with_its_own_schedule_only(tmp_path):
    settings = {"sweeps": 200, "replicas": 4, "checkpoint": tmp_path / "run.npz"}
    first, again = (km.simulate(LIGHT, 4, **settings).flux.value for _ in range(2))
    assert first == again
    with pytest.raises(km.InputError, match="differs in parameters"):
        km.simulate(LIGHT.replace(beta=km.Schedule({0: 1, 4: 0}, period=10)), 4, **settings)


@pytest.mark.slow
def test_sweeps(tmp_path):
    lights = {"short": km.Schedule({0: 1, 1: 0}, period=2), "long": SIGNAL}
    asked = {"size": 4, "parameters": {"beta": lights, "alpha": [0.3, 0.6]}}
    results = km.sweep(LIGHT, 4, **asked, simulate={"sweeps": 1000}, checkpoint=tmp_path / "kept")
    assert results.flux.sel(beta=1, alpha=0.6) == pytest.approx(km.solve_exact(LIGHT, 4).flux)
    assert (abs(results.simulated_flux - results.flux) < 4 * results.simulated_flux_error).all()
    assert "period = 2.0" in results.attrs["schedules_of_beta"]
    with pytest.raises(km.InputError, match="needs constant rates"):
        km.sweep(LIGHT, 2, size=4, gradients=True)

    track, more = km.TASEP(1, 0.2, 1), {"variance": True, "response": "alpha", "omega": [0, 1]}
    km.save_sweep(km.sweep(track, 4, size=4, **more, simulate={"sweeps": 2000}), tmp_path / "a.nc")
    kept, exact = km.load_sweep(tmp_path / "a.nc"), km.solve_exact(track, 4).current_variance
    assert kept.current_variance == pytest.approx(exact)
    assert abs(kept.simulated_current_variance - exact) < 4 * kept.simulated_current_variance_error
    response = km.frequency_response(track, 4, "alpha", [0, 1], size=4)
    assert (kept.response_real + 1j * kept.response_imag).values == pytest.approx(response)
