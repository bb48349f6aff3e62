"""Every result of the theory says how much it changes from another cluster."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klsmft as km

KLS = km.KLS(J=-1, E=3, T=0.5)
TRUE_FLUX = 0.15905
"""That of KLS at half filling, from simulation."""
CONTACT = km.example_model("contact-process").replace({"lambda": 5})
slow = pytest.mark.slow


@pytest.mark.parametrize(("n", "other"), [(1, 2), (2, 1), (3, 4), (4, 2)])
def test_it_has_the_size_of_the_true_error(n, other):
    state = km.solve(KLS, n, density=0.5)
    error = state.closure_error
    assert error.n == other and error.density < 1e-14
    assert_allclose(error.flux, abs(state.flux - km.solve(KLS, other, 0.5).flux))
    assert 0.5 < error.flux / abs(state.flux - TRUE_FLUX) < 10


def test_it_vanishes_where_the_closure_is_exact():
    assert (km.solve(km.TASEP(q=1), 2, [0.2, 0.7]).closure_error.flux < 1e-15).all()
    assert km.solve(km.TASEP(q=1, width=2), 2, 0.3).closure_error.flux < 1e-15


def test_that_of_a_gradient():
    gradient, other = (km.flux_gradient(KLS, n, [0.3, 0.5]) for n in (2, 1))
    error = gradient.closure_error
    assert_allclose(error.value, abs(gradient.flux - other.flux))
    assert_allclose(error.density, abs(gradient.density - other.density), atol=1e-14)
    assert_allclose(error.parameters["E"], abs(gradient.parameters["E"] - other.parameters["E"]))


def test_that_of_a_gradient_on_a_chain():
    track = km.TASEP(q=km.PerSite([1, 0.5, 1, 2]), alpha=0.6, beta=0.7)
    pairs, whole = (km.flux_gradient(track, n, size=4) for n in (2, 4))
    error, true = pairs.closure_error.parameters["q"], pairs.parameters["q"] - whole.parameters["q"]
    assert error.shape == (4,) and abs(true).max() < error.max() < 20 * abs(true).max()
    assert whole.closure_error.value == 0 and not whole.closure_error.parameters["q"].any()


@slow
def test_in_time_it_sees_what_a_single_site_cannot():
    course = km.evolve(km.TASEP(q=1), 1, times=[0, 1e4], initial="10")
    assert_allclose(course.closure_error.flux, [0.25, 0], atol=1e-6)


@slow
@pytest.mark.parametrize(("n", "other"), [(1, 2), (2, 1)])
def test_after_a_quench(n, other):
    own, theirs = (
        km.evolve(KLS, m, times=[0.5], initial=km.solve(km.KLS(0, 0, 1), m, 0.4))
        for m in (n, other)
    )
    assert_allclose(own.closure_error.flux, abs(own.flux - theirs.flux), rtol=1e-4)


@slow
def test_that_of_a_density_and_of_a_critical_point():
    """The site theory has the density 1 - 1/λ, and the pair theory (λ - 2) / (λ - 1)."""
    assert_allclose(km.solve(CONTACT, 2, density=1).closure_error.density, 0.8 - 0.75, atol=1e-6)
    n, change = km.critical_point(CONTACT, 2, "lambda", (0.5, 4), density=1).closure_error
    assert n == 1 and change == pytest.approx(1, abs=1e-4)


@slow
def test_in_the_plane_with_a_closure_of_your_own_and_under_jit():
    gas = km.KLS(-1, 1, 3.4, dim=2)
    pairs, sites = (km.solve(gas, n, 0.4, check_stability=False) for n in (2, 1))
    assert_allclose(pairs.closure_error.flux, abs(pairs.flux - sites.flux))
    own = km.solve(km.TASEP(q=1), 1, 0.5, closure=lambda s, P: 0.8 * P(s[0]) * P(s[1]))
    assert_allclose(own.closure_error.flux, 0.05)
    traced = jax.jit(lambda c: km.solve(KLS, 2, c).closure_error.flux)(0.5)
    assert_allclose(traced, km.solve(KLS, 2, 0.5).closure_error.flux)


def test_a_result_read_under_jit_keeps_no_tracer():
    state = km.solve(KLS, 2, 0.5)
    assert jax.jit(lambda x: x * state.flux)(2.0) == 2 * np.asarray(state.flux)
    assert isinstance(state.flux, jax.Array)
    assert isinstance(jax.device_get(km.solve(KLS, 2, [0.5])).flux, np.ndarray)


def test_that_of_an_extremum():
    """Independent sites have a single maximum, at half filling."""
    model = km.KLS(J=1, E=3, T=2)
    (peak,), (other,) = (km.flux_extrema(model, n) for n in (2, 1))
    assert peak.closure_error == pytest.approx((1, 0, abs(peak.flux - other.flux)), abs=1e-9)
    assert abs(peak.flux - other.flux) > 0.01 and tuple(peak) == (
        peak.density,
        peak.flux,
        "maximum",
    )


@slow
def test_that_of_a_fit():
    """Under parallel update, pairs are exact and single sites give F = (1 - p) c (1 - c)."""
    c = np.linspace(0.1, 0.9, 9)
    flux = (1 - np.sqrt(1 - 4 * 0.5 * c * (1 - c))) / 2
    found = km.fit(km.NagelSchreckenberg(), 2, c, flux, starts=4)
    mean_field = 1 - np.sum(flux * c * (1 - c)) / np.sum((c * (1 - c)) ** 2)
    n, changes = found.closure_error
    assert n == 1 and changes["p"] == pytest.approx(0.5 - mean_field, abs=1e-6)
