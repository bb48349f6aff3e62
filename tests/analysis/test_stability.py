"""Growth rates, diffusion and critical points, against closed forms and separate programs."""

import warnings

import numpy as np
import pytest

import klsmft as km

BETHE, KIKUCHI = 2 / np.log(2), 2 / np.log((5 + np.sqrt(17)) / 4)
ABC = {
    "12 -> 21": 0.5,
    "20 -> 02": 0.5,
    "01 -> 10": 0.5,
    "21 -> 12": 1,
    "02 -> 20": 1,
    "10 -> 01": 1,
}
BLOCKING = {"10 -> 01": 1, "02 -> 20": 1, "21 -> 12": 1, "12 -> 21": "q"}


def test_symmetric_exclusion_diffuses_freely():
    model, k = km.KLS(J=0, E=0, T=1), np.array([0.1, 0.3, 0.5])
    np.testing.assert_allclose(km.growth_rates(model, 4, 0.3, k=k), 2 * np.cos(k) - 2, atol=1e-10)
    np.testing.assert_allclose(km.diffusion_coefficient(model, 4, [0, 0.3, 1]), 1)


@pytest.mark.parametrize(
    ("model", "n"),
    [
        (km.KLS(J=-1, E=3, T=0.5), 4),
        pytest.param(km.NagelSchreckenberg(p=0.25), 2, marks=pytest.mark.slow),
        pytest.param(km.KLS(J=-1, E=1, T=3.4, dim=2), (2, 2), marks=pytest.mark.slow),
    ],
)
def test_the_slowest_mode_moves_at_the_slope_of_the_flux(model, n):
    speed = -km.growth_rates(model, n, 0.3, k=1e-4).imag / 1e-4
    assert speed == pytest.approx(float(km.solve(model, n, 0.3).collective_velocity), rel=1e-6)


@pytest.mark.parametrize(
    ("n", "expected"),
    [
        pytest.param(2, [1.5498, 0.3895], marks=pytest.mark.slow),
        (4, [1.5279, 0.3852]),
        pytest.param(6, [1.5258, 0.3847], marks=pytest.mark.slow),
    ],
)
def test_diffusion_in_equilibrium(n, expected):
    model, c = km.KLS(J=[-0.25, 0.25], E=0, T=1), [0.5, 0.3]
    found = km.diffusion_coefficient(model, n, c)
    np.testing.assert_allclose(found, expected, atol=6e-5)
    np.testing.assert_allclose(km.growth_rates(model, n, c, k=1e-3), -1e-6 * found, rtol=1e-4)


def test_a_driven_chain_is_said_to_be_superdiffusive():
    with pytest.warns(km.PhysicsWarning, match="superdiffusive"):
        found = km.diffusion_coefficient(km.KLS(J=0, E=1, T=1), 4, 0.3)
    assert found == pytest.approx(0.87, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "threshold"), [(2, 2), (3, 1 + np.sqrt(2)), (4, 2.629045)])
def test_the_contact_process_dies_out(n, threshold):
    found = km.critical_point(km.example_model("contact-process"), n, "lambda", (1, 4), 1)
    assert (found.value, found.kind) == (pytest.approx(threshold, abs=1e-6), "dies out")


@pytest.mark.slow
@pytest.mark.rounding
@pytest.mark.parametrize(("n", "temperature"), [(2, BETHE), ((2, 2), KIKUCHI)])
def test_without_a_field_the_dynamics_order_where_the_statics_do(n, temperature):
    found = km.critical_point(km.KLS(J=[1, -1], E=0, dim=2), n, "T", (2, 4), 0.5)
    np.testing.assert_allclose(found.value, temperature, atol=1e-5)
    assert (abs(found.value - temperature) <= found.error).all()
    np.testing.assert_allclose([found.k, abs(found.k_across)], [[0, np.pi]] * 2, atol=2e-3)


@pytest.mark.slow
def test_a_field_makes_strips_along_it():
    model = km.KLS(J=1, E=4, dim=2)
    found = km.critical_point(model, 2, "T", (2, 4), 0.5)
    assert (found.k, found.k_across, found.value > BETHE) == (0, 0.001, True)
    either_side = model.replace(T=found.value * np.array([0.999, 1.001]))
    below, above = km.diffusion_coefficient(either_side, 2, 0.5, across=True)
    assert below < 0 < above


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "density"),
    [(km.Model(ABC), (0.2, 0.3)), (km.Model(BLOCKING, {"q": 0.5}), (0.2, 0.2))],
)
def test_species_that_separate_are_warned_of(model, density):
    with pytest.warns(km.PhysicsWarning, match="unstable to long waves"):
        km.solve(model, 2, density)
    with pytest.warns(km.PhysicsWarning, match="unstable to long waves"):
        km.sweep(model, 2, density)
    with warnings.catch_warnings(action="error"):
        km.solve(model, 2, density, check_stability=False)
        km.sweep(model, 2, density, check_stability=False)


@pytest.mark.slow
def test_species_that_pass_each_other_are_not():
    with warnings.catch_warnings(action="error"):
        assert km.solve(km.Model(BLOCKING, {"q": 2}), 2, (0.2, 0.2)).converged


@pytest.mark.slow
@pytest.mark.parametrize("T", [0.3, 2.2])
def test_a_checkerboard_is_warned_of_by_a_cluster_too_small_to_see_it(T):
    with pytest.warns(km.PhysicsWarning, match=r"unstable to waves of k = \(π, π\)"):
        km.solve(km.KLS(J=-1, E=1, T=T, dim=2), 1, 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: km.growth_rates(m, 4, 0.3, k=np.inf), "k must be finite"),
        (lambda m: km.growth_rates(m, 4, 0.3, k=1, k_across=1), "two-dimensional"),
        (lambda m: km.critical_point(m, 4, "t", (1, 2), 0.3), "parameter"),
        (lambda m: km.critical_point(m, 4, "T", (1, 1), 0.3), "two different"),
        (lambda m: km.critical_point(m, 4, "T", (1, 2), 0.3), "stable at just one end"),
        (lambda m: km.growth_rates(km.TASEP(q=1, alpha=1), 2, k=1), "uniform lattice"),
        (lambda m: km.diffusion_coefficient(km.Model(ABC), 2, (0.2, 0.2)), "one conserved"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(km.InputError, match=message):
        call(km.KLS(J=-1, E=3, T=0.5))


@pytest.mark.slow
def test_the_error_of_a_critical_point_holds_where_the_rate_vanishes_as_a_square():
    found = km.critical_point(km.example_model("facilitated-tasep"), 3, "density", (0.4, 0.9))
    assert abs(found.value - 0.5) <= found.error < 1e-5
