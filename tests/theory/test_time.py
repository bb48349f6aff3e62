"""Rules that can get stuck or do not conserve: zeros, rare patterns, slow modes and starts."""

import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_rules import check_theory

import klsmft as km

pytestmark = pytest.mark.filterwarnings("error::klsmft.PhysicsWarning")
slow = pytest.mark.slow

CONTACT = km.example_model("contact-process")
BIRTHS = ["10 -> 11", "01 -> 11", "1/0 -> 1/1", "0/1 -> 1/1"]
DIMERS = km.Model({"00 -> 11": 1})


@pytest.mark.slow
def test_an_empty_lattice_stays_empty_and_a_seed_grows_logistically():
    assert not np.any(km.evolve(CONTACT, 2, 0.0, times=np.linspace(0, 1000, 1001)).density)
    seeds, times = np.array([[1e-16], [1e-100]]), np.array([10, 75])
    logistic = 1 / (4 / 3 + (1 / seeds - 4 / 3) * np.exp(-3 * times))
    assert_allclose(km.evolve(CONTACT, 1, seeds[:, 0], times=times).density, logistic, rtol=3e-6)


@pytest.mark.parametrize("n", [2, pytest.param(5, marks=slow)])
def test_the_east_model_reaches_equilibrium_however_slowly(n):
    c = np.array([1e-3, 1e-4, 1e-5, 1e-6])
    east = km.Model({"10 -> 11": "c", "11 -> 10": "1-c"}, {"c": c})
    density = km.solve(east, n).density
    assert_allclose(density, c, rtol=1e-9)
    assert km.solve(east.replace(c=1e-6), n).density == density[-1]


@slow
def test_the_plane_contact_process_dies_out_below_its_threshold():
    model = km.Model({"1 -> 0": 1} | dict.fromkeys(BIRTHS, "b / 4"), {"b": 1})
    early, late = km.evolve(model, (2, 2), 0.5, times=[100, 1e4]).density
    assert early < 1e-12 and late == 0
    assert not np.any(km.solve(model.replace(b=[0.5, 1.45]), (2, 2), 0.5).density)


@slow
@pytest.mark.parametrize("n", [(2, 2), (3, 2)])
def test_rules_inside_a_plane_cluster_act_on_its_own_probabilities(n):
    model = km.Model({"1 -> 0": "a", "11 -> 00": "b", "1/1 -> 0/0": "b"}, {"a": 1, "b": 0})
    start = "1100/1101/0010/0110"
    block = km.evolve(model, n, times=[0, 2], initial=start).probability("11/11")
    assert block[1] / block[0] == pytest.approx(np.exp(-8), rel=1e-6)
    run = km.evolve(model.replace(b=3), n, times=[0.099, 0.1, 0.101], initial=start)
    loss = run.density + 6 * (run.probability("11") + run.probability("1/1"))
    assert (run.density[0] - run.density[2]) / 0.002 == pytest.approx(float(loss[1]), rel=1e-4)


@slow
def test_an_unstable_root_is_refused_and_a_start_beside_it_orders():
    rules = {}
    for spin, *around in itertools.product((0, 1), repeat=5):
        grid = "*{}*/{}%d{}/*{}*".format(*around)
        cost = 2 * (2 * spin - 1) * (2 * sum(around) - 4)
        rules[f"{grid % spin} -> {grid % (1 - spin)}"] = 1 / (1 + np.exp(cost))
    glauber = km.Model(rules)
    with pytest.raises(km.ConvergenceError, match=r"unstable.*initial="):
        km.solve(glauber, 1)
    assert 2 * km.solve(glauber, 1, 0.5001).density - 1 == pytest.approx(0.9993, abs=1e-4)
    with pytest.warns(km.PhysicsWarning, match="unstable"):
        assert km.evolve(glauber, 1, 0.5, times=1e3).density == pytest.approx(0.5)


@slow
def test_a_start_that_was_not_chosen_is_warned_of():
    with pytest.warns(km.PhysicsWarning, match="depends on the start"):
        assert km.solve(DIMERS, 2).density == pytest.approx(1 - 0.5 * np.exp(-1), abs=1e-9)
    for start in ({"density": 0}, {"initial": "0"}):
        assert km.solve(DIMERS, 2, **start).density == pytest.approx(1 - np.exp(-2), abs=1e-9)


@slow
def test_a_second_basin_is_found():
    """dc/dt = c (8 c (1 - c) - 1) dies out from a low density."""
    with pytest.warns(km.PhysicsWarning, match="depends on the start"):
        state = km.solve(km.Model({"110 -> 111": 8, "1 -> 0": 1}), 1)
    assert state.density == pytest.approx(0.5 + np.sqrt(1 / 8), rel=1e-9)


@slow
def test_a_poisoned_surface():
    """The Ziff-Gulari-Barshad reaction, with more CO than oxygen can remove."""
    rules = {"0 -> 1": 0.9, "00 -> 22": 0.05, "0/0 -> 2/2": 0.05}
    rules |= dict.fromkeys(["12 -> 00", "21 -> 00", "1/2 -> 0/0", "2/1 -> 0/0"], 100)
    state = km.solve(km.Model(rules), 2, initial="0")
    assert_allclose(state.species_density, [1, 0], rtol=1e-12, atol=0)


@slow
def test_neutral_and_critical_roots():
    voter = km.Model({"10 -> 11": 1, "10 -> 00": 1})
    assert km.solve(voter, 1, 0.3).density == pytest.approx(0.3, abs=1e-7)
    assert km.evolve(voter, 1, 0.3, times=1e12).density == pytest.approx(0.3, abs=1e-7)
    near = km.solve(CONTACT.replace({"lambda": [2, 2.001]}), 2).density
    assert_allclose(near, [0, 0.001 / 1.001], rtol=1e-8)


@slow
def test_derivatives_at_zeros():
    def covered(c):
        return km.solve(DIMERS, 2, c).density

    assert jax.grad(covered)(0.0) == pytest.approx(-np.exp(-2), rel=1e-6)  # of 1 - h exp(-2h)
    by_seed, by_rate = jax.grad(
        lambda c, rate: km.solve(CONTACT.replace({"lambda": rate}), 1, c).density, (0, 1)
    )(0.0, 4.0)
    assert np.isnan(by_seed) and by_rate == 0


@pytest.mark.parametrize(
    "slower", ["exp(-a/T)", pytest.param("q*exp(-a/T) + exp(-9/T)", marks=slow)]
)
def test_zero_temperature_is_the_limit_for_any_barriers(slower):
    rules = {"010 -> 001": slower, "110 -> 101": "2 * exp(-1/T)"}
    model = km.Model(rules, {"a": [2, 0.5, 1.001, 1], "q": 1, "T": [[0], [1e-4]]})
    cold, warm = km.solve(model, 2, 0.3).probability("11")
    level = km.solve(km.Model({"010 -> 001": 1, "110 -> 101": 2}), 2, 0.3).probability("11")
    assert_allclose(cold, [0, 0.3, 0, level], rtol=1e-10, atol=0)
    assert_allclose(warm[np.array([0, 1, 3])], [0, 0.3, level], rtol=1e-10, atol=0)


def test_a_zero_rate_that_lets_the_lattice_stick_is_warned_of():
    model = km.Model({"010 -> 001": "a", "110 -> 101": 1}, {"a": 0})
    with pytest.warns(km.PhysicsWarning, match="get stuck"):
        assert km.solve(model, 2, 0.3).flux == 0


@slow
@pytest.mark.parametrize("shape", [0, 4, 6, 8, 10])
def test_random_rules_against_many_digits(shape):
    verdicts = [verdict for seed in range(4) for verdict in check_theory(shape, seed)]
    assert set(verdicts) <= {"right", "unchecked"} and verdicts.count("right") >= 5


@slow
def test_an_absorbed_lattice_has_a_flux_of_exactly_zero():
    with pytest.warns(km.PhysicsWarning, match="depends on the start"):
        assert km.solve(km.example_model("facilitated-tasep"), 3, 0.3).flux == 0


@slow
def test_a_sweep_starts_theory_and_simulation_from_a_pattern():
    with pytest.warns(km.PhysicsWarning, match="hardly changed"):
        found = km.sweep(DIMERS, 2, initial="0", simulate={"size": 4000, "sweeps": 100})
    assert found.steady_density == pytest.approx(1 - np.exp(-2), abs=1e-9)
    deviation = found.simulated_steady_density - found.steady_density
    assert abs(deviation) < 4 * found.simulated_steady_density_error < 0.01


@slow
def test_nan_stands_behind_an_error_that_is_never_raised(monkeypatch):
    monkeypatch.setattr(jax, "pure_callback", lambda _, like, *a, **k: np.ones(like.shape))
    for call in (km.solve, functools.partial(km.evolve, times=1.0)):
        flux = jax.jit(lambda q, call=call: call(km.TASEP(q), 1, 0.5).flux)
        assert np.isnan(flux(-1.0)) and flux(1.0) == pytest.approx(0.25)
