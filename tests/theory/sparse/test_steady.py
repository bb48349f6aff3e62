"""Chains site by site, against exact results and the brute-force master equation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_chains import check_chain
from small_chains import CHAINS, BruteForce, derrida

import klsmft as km

pytestmark = pytest.mark.filterwarnings("error::klsmft.PhysicsWarning")
slow = pytest.mark.slow

TWENTY = [0.96, 0.62, 1.02, 0.91, 0.57, 0.6, 1.49, 1.19, 0.95, 0.35]
TWENTY += [0.77, 0.8, 0.57, 0.55, 1.31, 1.31, 0.5, 0.83, 0.59, 0.7]
TRACK = km.TASEP(km.PerSite(TWENTY), alpha=0.6)


def test_twenty_uneven_sites():
    states = [km.solve(TRACK, n) for n in range(1, 6)]
    expected = [0.17054124, 0.17540554, 0.17562376, 0.17592227, 0.17624095]
    assert_allclose([state.flux for state in states], expected, atol=5e-9)
    error = states[4].closure_error
    assert error.n == 3 and error.flux == pytest.approx(expected[4] - expected[2], abs=1e-8)
    assert_allclose(
        error.density_profile,
        abs(states[4].density_profile - states[2].density_profile),
        atol=1e-12,
    )


@pytest.mark.parametrize("name", CHAINS)
def test_a_cluster_as_long_as_the_chain_is_exact(name):
    model, brute = CHAINS[name], BruteForce(CHAINS[name])
    theory, exact = km.solve(model, model.size), km.solve_exact(model)
    for state in (theory, exact):
        assert_allclose(state.density_profile, brute.density(brute.steady), rtol=1e-7)
        assert_allclose(state.flux_profile, brute.steady @ brute.crossing, rtol=1e-7, atol=1e-12)
        assert state.flux == pytest.approx(np.mean(brute.steady @ brute.crossing), rel=1e-7)
        assert state.probability("*1*0", at=0) == pytest.approx(
            brute.probability("*1*0", 0), rel=1e-7
        )
        assert state.probability("01", at=-2) == pytest.approx(
            brute.probability("01", model.size - 2), rel=1e-7
        )
    assert_allclose(theory.species_flux, exact.species_flux, rtol=1e-7)
    assert theory.reverse_flux == pytest.approx(exact.reverse_flux, rel=1e-7)


@pytest.mark.parametrize("name", CHAINS)
def test_and_exact_in_time(name):
    model, brute = CHAINS[name], BruteForce(CHAINS[name])
    course = km.evolve(model, model.size, times=[0, 1, 1, 6])
    expected = np.array([brute.at_time(time) for time in (0, 1, 1, 6)])
    assert_allclose(course.density_profile, brute.density(expected), atol=1e-7)
    assert_allclose(course.flux_profile, expected @ brute.crossing, atol=1e-7)


def test_the_open_tasep():
    assert km.solve_exact(km.TASEP(1, 0.7, 0.4), 10).flux == pytest.approx(
        derrida(10, 0.7, 0.4), rel=1e-9
    )
    assert km.solve_exact(km.TASEP(1, 1, 1), 8).flux == pytest.approx(10 / 34, rel=1e-9)
    independent = km.solve(km.TASEP(1, [0.2, 0.7], [0.8, 0.3]), 3, size=40)
    assert_allclose(independent.density_profile, [[0.2] * 40, [0.7] * 40], rtol=1e-10)
    assert_allclose(independent.probability("11*0", at=7), [0.2**2 * 0.8, 0.7**2 * 0.3], rtol=1e-10)


@pytest.mark.slow
def test_wide_particles():
    c = np.array([0, 0.02, 0.1, 0.24, 0.25])
    ring = km.flux_gradient(km.TASEP(1, width=4), 6, c)
    assert_allclose(ring.flux, c * (1 - 4 * c) / (1 - 3 * c), atol=1e-14)
    assert_allclose(ring.density[:4], ((1 - 8 * c + 12 * c**2) / (1 - 3 * c) ** 2)[:4], rtol=1e-9)
    # N particles on L sites move as points do on L - 3N.
    assert km.solve_exact(km.TASEP(1, width=4), 20, 0.15).flux == pytest.approx(3 * 8 / 10 / 20)
    x = np.array([0.1, 0.2, 1 / 3])
    chain = km.solve(km.TASEP(1, [0.1, 1, 1], [1, 0.2, 1], width=4), 12, size=500)
    assert_allclose(chain.flux, x * (1 - x) / (1 + 3 * x), rtol=3e-3)


def test_attachment_and_detachment_pin_the_shock():
    rules = {
        "|0 -> |1": 0.1,
        "10 -> 01": 1,
        "1| -> 0|": 0.2,
        "0 -> 1": 0.25 / 400,
        "1 -> 0": 0.25 / 400,
    }
    with pytest.warns(km.PhysicsWarning, match="shock"):
        profile = km.solve(km.Model(rules), 2, size=400).density_profile
    assert np.argmax(np.asarray(profile) > 0.5) / 400 == pytest.approx(
        (0.25 + 0.2 - 0.1) / 0.5, abs=0.015
    )


def test_an_even_ring_is_the_infinite_lattice():
    even = km.KLS(J=-1, E=km.PerSite([3] * 6), T=0.5)
    assert_allclose(km.solve(even, 4, [0.5, 0.3]).flux, [0.16008451981, 0.18106346854], rtol=1e-9)
    gradient = km.flux_gradient(even, 4, 0.3)
    assert_allclose(gradient.parameters["E"], 0.0175720 / 6, rtol=1e-5)
    assert_allclose([gradient.parameters["J"], gradient.density], [0.0670046, 0.1134403], rtol=1e-5)


def test_a_slow_bond_on_a_ring_holds_a_queue():
    """In mean-field theory it lets r / (1 + r)² pass, between densities that add up to 1."""
    with pytest.warns(km.PhysicsWarning, match="shock"):
        state = km.solve(km.TASEP(km.PerSite([1] * 99 + [0.25])), 1, 0.5)
    assert state.flux == pytest.approx(0.16, rel=1e-9) and state.density == pytest.approx(
        0.5, rel=1e-12
    )
    assert_allclose(np.asarray(state.density_profile)[[5, 95]], [0.2, 0.8], rtol=1e-8)


def test_a_closed_box_is_in_equilibrium():
    box = km.Model({"10 -> 01": 2, "01 -> 10": 1, "|0 -> |1": 0})
    profile = np.asarray(km.solve(box, 2, 0.3, size=10).density_profile)
    assert_allclose(np.diff(np.log(profile / (1 - profile))), np.log(2), rtol=1e-9)
    assert profile.mean() == pytest.approx(0.3)


@pytest.mark.parametrize("beta", [0.3, 0.3 + 1e-7, 0.31])
def test_a_first_order_line_is_warned_of(beta):
    with pytest.warns(km.PhysicsWarning, match="first-order line"):
        assert km.solve(km.TASEP(1, 0.3, beta), 2, size=100).flux == pytest.approx(0.21, rel=1e-7)


def test_but_no_other_phase_or_boundary():
    km.solve(km.TASEP(1, [0.2, 0.3, 0.5, 0.5, 1, 0.01], [0.3, 0.2, 1, 0.5, 1, 0.5]), 2, size=100)


def test_rates_of_zero():
    state = km.solve(km.TASEP(1, [0, 1, 1e-9], [1, 0, 1]), 3, size=12)
    assert_allclose(state.density, [0, 1, 1e-9], rtol=1e-8)
    assert_allclose(state.flux, [0, 0, 1e-9], rtol=1e-8)
    blocked = km.solve(km.TASEP(km.PerSite([1, 1, 0, 1, 1]), 1), 2)
    assert_allclose(blocked.density_profile, [1, 1, 1, 0, 0], atol=1e-7)


def test_a_very_slow_chain_is_not_taken_to_rest():
    """Particles queue at the exit: the chance of k holes falls as (β/α)^k."""
    weights = 0.01 ** np.arange(7)
    state = km.solve(km.TASEP(1, 1e-9, 1e-11), 6, size=6)
    assert state.density == pytest.approx(1 - weights @ np.arange(7) / weights.sum() / 6, abs=1e-6)
    with pytest.raises(km.ConvergenceError, match="ran out of steps"):
        km.solve(km.TASEP(1, 1e-20, 1e-22), 1, size=3)


@pytest.mark.parametrize(
    "seed",
    [
        0,
        3,
        41,
        47,
        342,
        *(pytest.param(k, marks=slow) for k in (1, 2, 4, 5, 7, 10, 13, 15, 16, 33, 38)),
    ],
)
def test_random_chains_against_the_master_equation(seed):
    state, course, gradient = check_chain(seed)
    assert state == course == "right"
    assert gradient == ("refused" if seed in (15, 38, 342) else "right")  # NaN, at a rate of 0


def test_a_root_keeps_its_relative_accuracy():
    model = km.TASEP(km.PerSite([1, 1e-3, 10, 1e-2, 1, 3]), alpha=1e-7)
    state, exact = km.solve(model, 6), km.solve_exact(model)
    for pattern in ("1", "0", "11", "1*1", "111"):
        assert state.probability(pattern, at=1) == pytest.approx(
            exact.probability(pattern, at=1), rel=1e-9, abs=0
        )


def test_where_the_start_matters():
    dimers = km.Model({"00 -> 11": 1, "|0 -> |1": 0})
    with pytest.warns(km.PhysicsWarning, match="depends on the start"):
        assert km.solve(dimers, 2, size=4).density == pytest.approx(5 / 6, abs=1e-7)
    assert km.solve(dimers, 2, size=4, initial="0010").density == pytest.approx(3 / 4, abs=1e-7)
    contact = km.Model({"10 -> 11": 3, "01 -> 11": 3, "1 -> 0": 1, "|0 -> |1": 0})
    assert not np.any(km.evolve(contact, 2, size=20, times=[10, 1e4]).density_profile)


def test_a_quench_ends_in_the_new_steady_state():
    before, after = km.solve(TRACK, 3), TRACK.replace(alpha=0.1)
    course = km.evolve(after, 3, times=[0, 3000], initial=before)
    assert_allclose(
        course.density_profile,
        [before.density_profile, km.solve(after, 3).density_profile],
        atol=1e-7,
    )


def differences(function, values, step=1e-5):
    return np.array(
        [function(values + h) - function(values - h) for h in step * np.eye(len(values))]
    ) / (2 * step)


@pytest.mark.parametrize("name", ["wide", "parallel", pytest.param("two species", marks=slow)])
def test_the_gradient_in_every_rate(name):
    model = CHAINS[name]
    n, rates = model.width + 1, np.asarray(model.parameters["k"])
    gradient = km.flux_gradient(model, n)
    expected = differences(lambda k: km.solve(model.replace(k=km.PerSite(k)), n).flux, rates)
    assert_allclose(gradient.parameters["k"], expected, rtol=1e-6, atol=1e-8)
    if model.update != "parallel":
        assert np.sum(gradient.control) + np.sum(gradient.end_control) == pytest.approx(1)


@pytest.mark.slow
def test_jit_vmap_and_both_modes():
    def middle(rates, alpha):
        return km.solve(km.TASEP(km.PerSite(rates), alpha, width=2), 4).density_profile[3]

    rates, alphas = np.array(TWENTY[:8]), np.array([0.1, 0.9])
    expected = [differences(lambda q, a=a: middle(q, a), rates) for a in alphas]
    for mode in (jax.grad, jax.jacfwd):
        found = jax.jit(jax.vmap(mode(middle), (None, 0)))(rates, alphas)
        assert_allclose(found, expected, rtol=1e-6, atol=1e-10)
    by_model = jax.grad(lambda model: km.solve(model, 2).flux)(TRACK).parameters
    assert_allclose(by_model["q"], km.flux_gradient(TRACK, 2).parameters["q"], rtol=1e-10)
    with pytest.raises(Exception, match="negative"):
        jax.jit(middle)(-rates, 0.1).block_until_ready()


@slow
@pytest.mark.parametrize("name", ["wide", "parallel"])
def test_derivatives_in_time(name):
    model = CHAINS[name]

    def total(rates):
        course = km.evolve(model.replace(k=km.PerSite(rates)), 4, times=[2, 5])
        return course.density_profile[0, 1] + course.flux[1]

    rates = np.asarray(model.parameters["k"])
    for mode in (jax.grad, jax.jacfwd):
        assert_allclose(mode(total)(rates), differences(total, rates, 1e-3), rtol=1e-4, atol=1e-7)


def test_a_new_length_compiles_nothing():
    compiled = []
    km.flux_gradient(TRACK, 2)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event)
    )
    longer = km.TASEP(km.PerSite(TWENTY * 2), alpha=0.1)
    km.solve(longer, 2).probability("11", at=3), km.flux_gradient(longer, 2)
    assert not [event for event in compiled if "compile" in event]


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: km.solve(TRACK, 2, 0.5), "ends set its density"),
        (lambda: km.solve(TRACK, 2, size=21), "PerSite has 20"),
        (lambda: km.solve(km.TASEP(1, 1), 2), "give its number of sites"),
        (lambda: km.solve(km.TASEP(1, 1, width=9), 9, size=8), "only 8 sites"),
        (lambda: km.solve(km.TASEP(1, 1, width=9), 8, size=80), "width is 9"),
        (lambda: km.solve(km.TASEP(1, 1), 13, size=80), "more than 4096 states"),
        (lambda: km.solve(km.TASEP(1, 1), 12, size=100_000), "needs about"),
        (lambda: km.solve(km.TASEP(1, width=3), 3, 0.4), "at most 1/3"),
        (
            lambda: km.evolve(km.TASEP(1, 1, width=3), 3, size=9, times=1, initial="10"),
            "closer than",
        ),
        (lambda: km.solve(TRACK, 2).probability("11", at=19), "sites 0 to 18"),
        (lambda: km.extrapolate(TRACK), "not available with ends"),
    ],
)
def test_bad_input(call, complaint):
    with pytest.raises(km.InputError, match=complaint):
        call()
