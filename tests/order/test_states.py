"""Ordered states, against exact formulas, an independent calculation, and simulation."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq

import klsmft as km
from klsmft.cli import main

pytestmark = pytest.mark.slow

CHECKERBOARD = ((1, 1), (1, -1))
E, T, C = np.array([(0, 2, 0.5), (1, 1.8, 0.5), (1, 1.5, 0.46), (0.5, 1.8, 0.45)]).T


def square(**values):
    return km.KLS(**{"J": -1, "E": 1, "T": 1.5} | values, lattice="square")


def bethe(neighbours, T):
    def passed_on(field):
        return np.arctanh(np.tanh(1 / T) * np.tanh(field))

    field = brentq(lambda h: (neighbours - 1) * passed_on(h) - h, 1e-6, 50, xtol=1e-14)
    return np.tanh(neighbours * passed_on(field))


@pytest.mark.filterwarnings("error::klsmft.PhysicsWarning")
@pytest.mark.parametrize(
    ("gas", "n", "flux", "order"),
    [
        (square(E=E, T=T), 2, [0, 94372, 175183, 216946], [928584, 958434, 907250, 862674]),
        (
            km.KLS(J=-1, E=E, T=T, dim=2),
            (2, 2),
            [0, 111630, 222930, 300405],
            [913456, 954188, 901860, 838377],
        ),
    ],
)
def test_the_checkerboard_has_the_values_of_an_independent_calculation(gas, n, flux, order):
    state = km.solve(gas, n, C, period="auto")
    assert state.period == CHECKERBOARD
    np.testing.assert_allclose(1e8 * state.flux, flux, atol=0.5)
    np.testing.assert_allclose(1e6 * state.order_parameter, order, atol=0.5)
    np.testing.assert_allclose(state.site_densities.mean(-1), C, atol=1e-12)


@pytest.mark.parametrize(("lattice", "z"), [("square", 4), ("honeycomb", 3), ("cubic", 6)])
def test_pairs_give_the_bethe_order_parameter(lattice, z):
    T = np.array([0.5, 0.8, 0.999]) / np.arctanh(1 / (z - 1))
    state = km.solve(km.KLS(J=-1, E=0, T=T, lattice=lattice), 2, 0.5, period="auto")
    np.testing.assert_allclose(state.order_parameter, [bethe(z, each) for each in T], atol=1e-8)


def test_order_vanishes_at_the_critical_point_and_leaves_the_uniform_state():
    critical = km.critical_point(square(), 2, "T", (2, 4), 0.5).value
    gas = square(T=critical * (1 - np.array([1e-3, 1e-5, 0, -1e-5, -0.3])))
    state = km.solve(gas, 2, 0.5, period="auto")
    order = np.asarray(state.order_parameter)
    assert order[0] / order[1] == pytest.approx(10, rel=0.01)
    assert order[2] < 1e-3 and order[3:].max() < 1e-12
    uniform = km.solve(gas, 2, 0.5, check_stability=False)
    np.testing.assert_allclose(state.flux[3:], uniform.flux[3:], rtol=1e-11)


def test_a_frozen_uniform_state_does_not_pass_for_the_answer():
    cold = square(E=0, T=np.array([0.5, 0.1, 0.05]))
    state = km.solve(cold, 2, 0.5, period="auto", on_failure="mark")
    assert state.converged[0] and not (state.order_parameter < 0.999).any()


def test_gradients_agree_with_finite_differences():
    def solved(T=1.5, E=1.0, c=0.46):
        return km.solve(square(T=T, E=E), 2, c, period="auto")

    def slope(name, x, of):
        above, below = (getattr(solved(**{name: x + h}), of) for h in (1e-5, -1e-5))
        return pytest.approx(float(above - below) / 2e-5, rel=1e-6)

    found = km.flux_gradient(square(), 2, 0.46, period="auto")
    assert found.parameters["T"] == slope("T", 1.5, "flux")
    assert found.parameters["E"] == slope("E", 1, "flux")
    assert found.density == slope("c", 0.46, "flux")
    assert jax.grad(lambda T: solved(T).order_parameter)(1.5) == slope("T", 1.5, "order_parameter")
    wave = km.growth_rates(square(), 2, 0.46, k=1e-4, period="auto")
    assert -wave.imag / 1e-4 == pytest.approx(float(found.density), rel=1e-5) and wave.real < 0
    with pytest.raises(km.InputError, match="give the period"):
        jax.jit(solved)(1.5)


def test_the_warnings_name_the_remedy_and_separation_has_no_number():
    with pytest.warns(km.PhysicsWarning, match='period="auto"'):
        km.solve(square(T=2.2), 2, 0.5)
    with pytest.raises(km.ConvergenceError, match=r"long waves.*separates"):
        km.solve(square(J=1), 2, 0.5, period="auto")
    with pytest.warns(km.PhysicsWarning, match="no small cell"):
        both = km.solve(square(J=np.array([1, -1])), 2, 0.46, period="auto", on_failure="mark")
    assert np.isnan(both.flux[0]) and both.flux[1] == pytest.approx(0.00175183, abs=1e-8)
    with pytest.warns(km.PhysicsWarning, match=r"long waves.*domains"):
        km.solve(square(T=2.2), 2, 0.35, period="auto")


def test_a_quench_and_an_ordered_start_end_in_the_steady_state():
    with pytest.warns(km.StartWarning, match="0.0001"):
        quench = km.evolve(square(T=1.8), 2, 0.5, times=[0, 300], period="auto")
    melt = km.evolve(square(T=1.8), 2, initial="10", times=[0, 300], period=CHECKERBOARD)
    np.testing.assert_allclose(quench.order_parameter, [1e-4, 0.958434], atol=1e-5)
    np.testing.assert_allclose(melt.order_parameter, [1, 0.958434], atol=1e-6)


def test_hard_squares_order_without_a_conserved_density():
    """On the Bethe lattice the two sublattices' cavity weights obey x = z / (1 + y)³."""
    rules = {"0 -> 1": "z * (neighbours(0) == 0)", "1 -> 0": 1}
    gas = km.Model(rules, {"z": np.array([1.6, 5])}, lattice="square")
    x, y = 5, 0
    for _ in range(200):
        x, y = 5 / (1 + y) ** 3, 5 / (1 + x) ** 3
    order = km.solve(gas, 2, period="auto").order_parameter
    np.testing.assert_allclose(order, [0, (x - y) / (1 + x + y)], atol=1e-7)


def test_the_triangular_gas_orders_on_three_sublattices_as_in_simulation():
    gas = km.KLS(J=-1, E=np.array([0.5, 1]), T=np.array([1.1, 1.4]), lattice="triangular")
    with pytest.warns(km.PhysicsWarning, match=r"T = 1.4.*but so is an ordered one"):
        state = km.solve(gas, "loops", 1 / 3, period="auto")
    run = km.simulate(gas, 51, initial=state, sweeps=4000, replicas=32)
    np.testing.assert_allclose(state.site_densities[0], run.site_densities.value[0], atol=0.006)
    assert state.site_densities[0, 0] > 0.97 and state.order_parameter[1] < 1e-12
    assert state.flux[0] == pytest.approx(run.flux.value[0], rel=0.15)
    with pytest.warns(km.PhysicsWarning, match="but a larger one"):
        km.solve(gas, 2, 1 / 3, period="auto")


@pytest.mark.parametrize("period", [None, "auto", (2, 2), (4, 4)])
def test_a_simulation_has_yangs_magnetisation_whichever_checkerboard_it_takes(period):
    """Ranking 16 noisy sublattices without their levels would give 0.99."""
    x, y = np.indices((32, 32))
    start = [(x + y + replica) % 2 for replica in range(32)]
    gas, options = km.KLS(J=-1, E=0, T=2, dim=2), {"sweeps": 4000, "replicas": 32, "period": period}
    found = km.simulate(gas, 32, initial=start, **options).order_parameter
    assert found.error < 0.001
    assert found.value == pytest.approx((1 - np.sinh(1) ** -4) ** (1 / 8), abs=0.003)


def test_a_simulation_says_when_no_small_cell_holds_its_order():
    with pytest.warns(km.PhysicsWarning, match="fits no small cell"):
        run = km.simulate(km.KLS(J=1, E=0, T=1.5, dim=2), 32, 0.5, times=[500], replicas=32)
        assert run.order_parameter.value < 0.2


def test_the_map_has_the_bethe_boundary_and_a_picture(tmp_path):
    temperatures = {"J": [-1, 1], "T": [2, 2.88, 2.89]}
    found = km.phase_map(square(E=0), 2, 0.5, parameters=temperatures)
    ordered, separated = ([name, name, "uniform"] for name in ("ordered, k = (π, π)", "separated"))
    assert found.phase.values.tolist() == [ordered, separated]
    assert found.order_parameter.sel(J=-1, T=2) == pytest.approx(bethe(4, 2))
    assert np.isnan(found.flux.sel(J=1, T=2))
    ax = km.plot_phase_map(found, ax=Figure().subplots())
    assert {text.get_text() for text in ax.get_legend().get_texts()} == {*ordered, *separated}


def test_a_sweep_and_the_command_keep_the_order_parameter(tmp_path):
    line = "sweep --lattice square --J -1 --E 1 --T 1.8,3 --density 0.5 --gradients --output"
    assert main([*line.split(), str(tmp_path / "a.nc"), "--period", "1,1/1,-1"]) == 0
    found = km.load_sweep(tmp_path / "a.nc")
    np.testing.assert_allclose(found.order_parameter.squeeze(), [0.958434, 0], atol=1e-6)
    assert found.attrs["period"] == str(CHECKERBOARD) and found.dflux_dT.squeeze()[0] > 0
    assert main([*line.split(), str(tmp_path / "a.nc")]) != 0  # its checkpoint has that period
