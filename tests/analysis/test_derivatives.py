"""`solve` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klsmft as km

POINT = np.array([-1.0, 3.0, 0.5, 0.3])
GRADIENT = [0.0670046, 0.0175720, 0.0285774, 0.1134403]  # in J, E, T and c, by a separate program


def flux(x, n=4):
    return km.solve(km.KLS(J=x[0], E=x[1], T=x[2]), n, density=x[3]).flux


gradient = jax.jit(jax.grad(flux))


def test_reference_gradient():
    assert_allclose(gradient(POINT), GRADIENT, atol=1e-7, rtol=0)


@pytest.mark.rounding
@pytest.mark.slow
def test_second_derivatives_match_finite_differences():
    steps = 1e-5 * np.eye(4)
    expected = [(gradient(POINT + h) - gradient(POINT - h)) / 2e-5 for h in steps]
    hessian = jax.jit(jax.hessian(flux))
    assert_allclose(hessian(POINT), expected, atol=1e-7, rtol=1e-6)
    assert np.isnan(hessian(POINT * [1, 1, 1, 0])[3, 3])  # rather than a wrong number


@pytest.mark.rounding
def test_at_a_kink_the_derivative_is_the_mean_of_both_sides():
    fields = (4 - 1e-9, 4, 4 + 1e-9)
    left, on, right = (float(gradient(np.array([-1, E, 0.5, 0.5]))[1]) for E in fields)
    assert abs(left - right) > 0.01
    assert on == pytest.approx((left + right) / 2, abs=1e-8)


@pytest.mark.rounding
def test_gradients_at_the_edges():
    inf, free = np.inf, 1 - np.exp(-6)
    for point, expected in [
        ((1, inf, 0.5, 0.3), (0, 0, 0, 0.4)),
        ((1, 400, 0.5, 0.3), (0, 0, 0, 0.4)),
        ((1, 3, inf, 0.3), (0, 0, 0, 0)),
        ((1, 3, 0.5, 0), (0, 0, 0, free)),
        ((-1, 3, 0.5, 1), (0, 0, 0, -free)),
        ((1, 3, 0, 0.3), (0, 0, 0, 0)),
        ((-1, 3, 0, 0.25), (0, 0, 0, 2 - 1 / 0.75**2)),
        ((-1, 3, 0, 0.5), (0, 0, 0, 0)),
        ((0, 0, 2, 0.5), (0, 0.125, 0, 0)),
    ]:
        assert_allclose(gradient(np.array(point, float)), expected, atol=1e-9, err_msg=str(point))


@pytest.mark.rounding
def test_the_gradient_of_a_tiny_flux_has_its_digits():
    point, value = np.array([2.0, 1.0, 0.1, 0.4]), jax.jit(flux)
    expected = [
        (value(point + h) - value(point - h)) / 2e-6 for h in 1e-6 * np.diag([1, 1, 0.1, 1])
    ]
    assert_allclose(gradient(point) * np.array([1, 1, 0.1, 1]), expected, atol=1e-6 * value(point))


def test_flux_gradient_and_collective_velocity_are_pointwise():
    q, c = np.array([[0.0], [2.0]]), np.array([0, 0.2, 0.9])
    found = km.flux_gradient(km.TASEP(q), 2, density=c)
    assert_allclose(found.parameters["q"], [c * (1 - c)] * 2, atol=1e-14)
    assert_allclose(found.density, q * (1 - 2 * c), atol=1e-13)
    assert_allclose(
        km.solve(km.TASEP(q), 2, density=c).collective_velocity, found.density, atol=1e-13
    )


def test_vmap_over_models():
    models = km.KLS(J=np.array([-1.0, 1.0]), E=np.array([3.0, 3.0]), T=np.array([0.5, 0.5]))
    state = jax.vmap(lambda model: km.solve(model, 2, density=0.5))(models)
    assert_allclose(state.flux, [0.16349494923, 0.04253007957], atol=1e-11)


def test_bad_input_raises_under_jit_and_grad():
    for bad in ([-1, 3, -0.5, 0.3], [-1, 3, 0.5, 1.3], [np.nan, 3, 0.5, 0.3]):
        with pytest.raises(Exception, match="out of range"):
            gradient(np.array(bad, float)).block_until_ready()
    with pytest.raises(ValueError, match="out of range"):
        jax.grad(flux)(jnp.array([-1, 3, -0.5, 0.3]), 1)


def test_new_values_are_not_compiled_again(caplog):
    km.solve(km.KLS(J=1, E=2, T=3), 1, density=0.1)
    with jax.log_compiles():
        km.solve(km.KLS(J=-0.5, E=np.inf, T=np.float32(0.2)), 1, density=1)
    assert not caplog.records


@pytest.mark.parametrize(("n", "count"), [(1, 150), (4, 3)])
@pytest.mark.slow
def test_grad_runs_back_through_a_loop_over_points(n, count):
    c = np.linspace(0.1, 0.9, count)
    slopes = jax.grad(lambda c: km.solve(km.KLS(0, np.inf, 1), n, c).flux.sum())(c)
    np.testing.assert_allclose(slopes, 1 - 2 * c, atol=1e-10)
