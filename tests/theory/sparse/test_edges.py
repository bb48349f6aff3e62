"""Chains at the edges of their domain: walls, alternatives, very slow rules, broken symmetry."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_chains import BruteForce

import klsmft as km

pytestmark = pytest.mark.filterwarnings("error::klsmft.PhysicsWarning")
slow = pytest.mark.slow

ENDS = {"|0 -> |1": 0.5, "1| -> 0|": 0.5}
BOX = km.Model({"|0 -> |1": 0, "10 -> 01": 1, "01 -> 10": 0.5})


def test_the_gradient_of_alternatives_under_parallel_update():
    rules = {"100 -> 010": 0.3, "100 -> 001": "b", "101 -> 011": 0.8, "10| -> 01|": 0.5}
    model = km.Model(rules | ENDS, {"b": 0.5}, update="parallel")
    assert km.flux_gradient(model, 2, size=8).parameters["b"] == pytest.approx(0.0479505, abs=1e-7)
    found = km.sweep(model.replace(b=[0.5]), 2, size=8, gradients=True)
    assert found.dflux_db.item() == pytest.approx(0.0479505, abs=1e-7)


def test_the_control_of_alternatives_is_at_the_site_that_each_changes_first():
    """On three sites these rules fit just once. Those with k[i] change site i first."""

    def chain(k):
        rules = {"110 -> 101": 0.5 * k[1], "110 -> 000": 0.3 * k[0], "010 -> 001": 0.6 * k[1]}
        return km.Model(ENDS | rules | {"|10 -> |01": 0.7 * k[2]}, update="parallel")

    def log_flux(k):
        brute = BruteForce(chain(k), 3)
        return np.log(np.mean(brute.steady @ brute.crossing))

    expected = [(log_flux(1 + h) - log_flux(1 - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    gradient = km.flux_gradient(chain([1, 1, 1]), 3, size=3)
    assert_allclose(gradient.control, [*expected[:2], 0], atol=1e-6)


def test_a_gradient_without_parameters():
    gradient = km.flux_gradient(km.Model(ENDS | {"10 -> 01": 1}), 2, size=8)
    assert gradient.parameters == {} and gradient.flux == pytest.approx(0.25)
    assert np.sum(gradient.control) + np.sum(gradient.end_control) == pytest.approx(1)


@pytest.mark.parametrize("density", [0.5, 0.3])
def test_a_short_chain_between_walls(density):
    brute = BruteForce(BOX, 6, density)
    exact = brute.density(brute.steady)
    assert_allclose(km.solve(BOX, 6, density, size=6).density_profile, exact, atol=1e-7)
    state = km.solve(BOX, 4, density, size=6)
    error = abs(state.density_profile - exact).max()
    assert 0.03 < error < state.closure_error.density_profile.max() < 3 * error


def test_the_closure_error_of_a_short_ring_covers_its_fixed_number():
    ring = km.TASEP(km.PerSite([1.0] * 8))
    state = km.solve(ring, 2, [0.25, 0.5])
    error = np.array([2 * 6, 4 * 4]) / (8 * 7) - state.flux
    assert (error < state.closure_error.flux).all() and (state.closure_error.flux < 3 * error).all()


def test_a_very_slow_change_of_state():
    rules = {"|0 -> |1": 0.5, "10 -> 01": 1, "1| -> 0|": 1, "1 <-> 2": "k"}
    state = km.solve(km.Model(rules, {"k": 1e-6}), 3, size=3, initial="0")
    assert state.flux == pytest.approx(0.11873, abs=5e-6)
    with pytest.raises(km.ConvergenceError, match="slowest rate is too far below the fastest"):
        km.solve(km.Model(rules, {"k": 1e-12}), 3, size=3)


def test_end_rules_under_parallel_update_in_a_long_cluster():
    rules = {"|0 -> |1": 0.16, "1| -> 0|": 0.48, "110 -> 101": 0.89, "010 -> 001": 0.84}
    model = km.Model(rules | {"|10 -> |01": 0.66}, update="parallel")
    brute = BruteForce(model, 7)
    assert_allclose(km.solve(model, 7, size=7).flux_profile, brute.steady @ brute.crossing, 1e-9)


@slow
def test_a_broken_symmetry_names_its_remedy():
    rules = {"|0 -> |1": 1, "10 -> 01": 1, "1| -> 0|": 0.1, "12 -> 21": 1}
    bridge = km.Model(rules | {"0| -> 2|": 1, "02 -> 20": 1, "|2 -> |0": 0.1})
    with pytest.raises(km.ConvergenceError, match='initial="1"') as caught:
        km.solve(bridge, 1, size=50)
    assert "earlier end" not in str(caught.value)
    assert km.solve(bridge, 1, size=50, initial="1").species_flux[0] == pytest.approx(0.09)
    with pytest.warns(km.PhysicsWarning, match="two groups"):
        km.simulate(bridge, 50, sweeps=2000)


@pytest.mark.parametrize("initial", ["0", "00"])
def test_a_ring_of_wide_particles_may_start_empty(initial):
    """Adsorption and desorption of trimers: a Tonks gas with activity 1, whose λ³ = λ² + 1."""
    state = km.solve(km.Model({"0 <-> 1": 1}, width=3), 3, initial=initial)
    root = np.roots([1, -1, 0, -1]).real.max()
    assert state.density == pytest.approx(1 / (root**3 + 2), rel=1e-6)
    with pytest.raises(km.InputError, match="closer than their width"):
        km.solve(km.Model({"0 <-> 1": 1}, width=3), 3, initial="10")


def test_waves_on_an_open_chain_are_refused_with_advice_that_works():
    track = km.TASEP(1, 0.3, 0.7)
    with pytest.raises(km.InputError, match="give the bulk rules alone"):
        km.diffusion_coefficient(track, 2)


@slow
def test_the_gradient_of_a_jam_that_remembers_its_way():
    """On two sites, the dimer comes before either monomer with the chance a / (a + 2)."""

    def model(a):
        return km.Model({"00 -> 22": "a", "0 -> 1": 1, "|0 -> |1": 0}, {"a": a})

    def dimers(a):
        return km.solve(model(a), 2, size=2, initial="0").species_density[1]

    for mode in (jax.grad, jax.jacfwd):
        assert mode(dimers)(0.5) == pytest.approx(2 / 2.5**2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "density"), [(2, (0.4, 0.6 - 1e-7)), (3, (1e-8, 1e-8))])
def test_rare_patterns_do_not_leak_a_conserved_density_out_of_a_gradient(n, density):
    model = km.example_model("two-species")
    ring, line = (km.flux_gradient(model, n, density, size=size) for size in (3, None))
    np.testing.assert_allclose(ring.density, line.density, rtol=1e-6)
    for name, slope in line.parameters.items():
        assert abs(ring.parameters[name] - slope) < 1e-6 * line.flux


def test_round_off_is_never_given_as_the_derivative_by_a_rate_of_zero():
    """The exit "01| -> 00|" never acts beside a full reservoir. Finite differences of the full
    master equation give 1.55e-6 for its derivative, and -3.08e-6 for that by k."""
    bulk = km.Model({"10 -> 01": 1, "011 -> 101": "k"}, {"k": 0.01171})
    slopes = km.flux_gradient(km.with_reservoirs(bulk, 0, 1), 5, size=5).parameters
    assert not abs(slopes["right_1"] - 1.55e-6) > 1e-8
    assert slopes["k"] == pytest.approx(-3.08e-6, rel=3e-3)
