"""The 2D KLS theories, against independent values, equilibrium theory and symmetries."""

import functools
import itertools
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, special

import klsmft as km
from klsmft.closures.choice import choose_closure
from klsmft.lattices.cluster import parse_cluster
from klsmft.lattices.lattice import SQUARE
from klsmft.models.rates.evaluation import evaluate_log_rates
from klsmft.solvers.failure import Outcome
from klsmft.solvers.newton import Point, as_function_of_point, find_root
from klsmft.theory.accelerated.contracted import ContractedWindows
from klsmft.theory.dense.windows import WindowNetwork

TC = 2 / np.log(1 + np.sqrt(2))
INF = np.inf
CURVES = [(J, E, t * TC) for J in (1, -1) for E, t in [(1, 1.5), (4, 1.5), (1, 1.25)]]
DENSITIES = np.linspace(0.02, 0.98, 25)
SLOPED = np.array([-1, 2.5, 3.0, 0.3])
STEP = 1e-4

# Compiling costs more than solving, so each closure solves all of these (J, E, T, c) at once.
POINTS = {
    "known": [
        (-1, 1, 3.4, 0.5),
        (-1, 1, 3.4, 0.36),
        (-1, 4, 3.4, 0.5),
        (1, 1, 3.4, 0.5),
        (1, 4, 3.4, 0.5),
    ],
    "figures": [(*curve, c) for curve in CURVES for c in DENSITIES],
    "equilibrium": [(1, 0, 3.0, 0.3), (-1, 0, 2.7, 0.5), (-1, 0, 1.5, 0.8)],
    "free": [(0, 1, 2, 0.3), (0, INF, 2, 0.3), (0, 1, 0, 0.6), (1, 1, INF, 0.6)],
    "empty and full": [(J, 1, 3.4, c) for J in (1, -1) for c in (0, 1)],
    "dilute": [(J, 1, 3.4, c) for J in (1, -1) for c in (1e-9, 1 - 2.0**-30)],
    "fields": [(J, E, 3.4, 0.4) for J in (1, -1) for E in (INF, 200, -INF)],
    "shifted": [SLOPED + sign * STEP * axis for axis in np.eye(4) for sign in (1, -1)],
}
FLUXES = {
    1: [0.032087724, 0.030533648, 0.113932288, 0.032087724, 0.113932288],
    2: [0.043813104, 0.042007402, 0.165160543, 0.024484522, 0.100970704],
    4: [0.037383486, 0.038032284, 0.152843620, 0.022468437, 0.097385503],
}
CLOSURES = [1, 2, 4, (3, 2)]


@functools.cache
def solved(n):
    J, E, T, c = np.concatenate(list(POINTS.values())).T
    with warnings.catch_warnings(action="error"):  # none of these points is ordered
        return km.solve(km.KLS(J, E, T, dim=2), n, c)


def part(name, values):
    ends = np.cumsum([len(points) for points in POINTS.values()])
    return dict(zip(POINTS, np.split(np.asarray(values), ends[:-1]), strict=True))[name]


def curves(n):
    return part("figures", solved(n).flux).reshape(len(CURVES), -1)


@pytest.mark.slow
@pytest.mark.parametrize("n", FLUXES)
def test_fluxes_of_a_separate_program(n):
    assert part("known", solved(n).flux) == pytest.approx(FLUXES[n], abs=5e-10)


@pytest.mark.slow
def test_three_by_two_fluxes_of_a_separate_program():
    assert curves((3, 2))[[3, 1], 12] == pytest.approx([0.0371797, 0.0932811], abs=5e-8)


@pytest.mark.rounding
@pytest.mark.slow
@pytest.mark.parametrize("n", CLOSURES, ids=str)
def test_every_point_of_the_figures_converges_and_holes_mirror_particles(n):
    assert solved(n).converged.all()
    assert curves(n) == pytest.approx(curves(n)[:, ::-1], rel=1e-9)


@pytest.mark.parametrize(
    ("n", "dips"), [(1, False), (2, False), (4, True), ((3, 2), True)], ids=str
)
@pytest.mark.slow
def test_only_rectangles_show_the_dip_at_half_filling(n, dips):
    for flux in curves(n)[[3, 5]]:
        assert (flux[12] < flux[11] and flux[12] < 0.99 * flux.max()) == dips


@pytest.mark.parametrize("n", [1, 2, 4, pytest.param((3, 2), marks=pytest.mark.slow)], ids=str)
def test_without_interaction_sites_are_independent(n):
    c = np.array(POINTS["free"])[:, 3]
    drift = np.array([1 - np.exp(-0.5), 1, 1, 0])
    assert part("free", solved(n).flux) == pytest.approx(drift * c * (1 - c), abs=1e-12)
    found = part("free", solved(n).probability("1101/0*11/1001"))
    assert found == pytest.approx(c**7 * (1 - c) ** 4, rel=1e-9)


@pytest.mark.slow
@pytest.mark.rounding
@pytest.mark.parametrize("n", CLOSURES, ids=str)
def test_limits_of_density_and_field(n):
    state = solved(n)
    assert (part("empty and full", state.flux) == 0).all()
    assert part("empty and full", state.density) == pytest.approx([0, 1, 0, 1], abs=1e-12)
    alone = (1 - np.exp(-1 / 3.4)) * np.tile([1e-9, 2.0**-30], 2)
    assert part("dilute", state.flux) == pytest.approx(alone, rel=1e-6, abs=0)
    infinite, strong, reversed_ = part("fields", state.flux).reshape(2, 3).T
    assert infinite == pytest.approx(strong, rel=1e-10)
    assert infinite == pytest.approx(-reversed_, rel=1e-10)
    assert part("equilibrium", state.flux) == pytest.approx(0, abs=1e-12)


def test_pairs_without_a_field_are_the_bethe_approximation():
    """The quasi-chemical relation P(11) P(00) / P(10)² = exp(4J/T), in both directions."""
    J, _, T, c = np.transpose(POINTS["equilibrium"])
    for pattern in ("10", "0/1"):
        a = part("equilibrium", solved(2).probability(pattern))
        assert (c - a) * (1 - c - a) / a**2 == pytest.approx(np.exp(4 * J / T), rel=1e-10)


def kikuchi_minimum(J, T, c):
    """P[top left, bottom left, top right, bottom right] at the least free energy per site."""
    sites = np.array(list(itertools.product((0, 1), repeat=4)))
    bonds = (sites[:, [0, 0, 3, 3]] * sites[:, [1, 2, 1, 2]]).sum(1)
    _, kind = np.unique(10 * sites.sum(1) + bonds, return_inverse=True)  # alike under rotation

    def square(x):
        def tilted(mu):
            return special.softmax(np.r_[0, 0, x][kind] + mu * sites.sum(1))

        return tilted(optimize.brentq(lambda mu: tilted(mu) @ sites[:, 0] - c, -50, 50, xtol=1e-15))

    def free_energy(x):
        p = square(x)
        pair = p.reshape(4, 4).sum(1)
        return -8 * J * pair[3] + T * (p @ np.log(p) - 2 * pair @ np.log(pair))

    return square(optimize.minimize(free_energy, np.zeros(4), jac="3-point", tol=1e-11).x)


def test_the_square_without_a_field_minimises_the_kikuchi_free_energy():
    table = np.exp(part("equilibrium", solved(4)._solution.tables))
    for found, (J, _, T, c) in zip(table, POINTS["equilibrium"], strict=True):
        assert found == pytest.approx(kikuchi_minimum(J, T, c), abs=1e-7)


@pytest.mark.slow
def test_gradient_matches_finite_differences():
    J, E, T, c = np.array([SLOPED, (1, 1, 3.4, 0), (1, 1, 3.4, 1), (1, INF, 3.4, 0.3)]).T
    gradient = km.flux_gradient(km.KLS(J, E, T, dim=2), 4, c)
    slopes = np.array([*gradient.parameters.values(), gradient.density])
    above, below = part("shifted", solved(4).flux).reshape(4, 2).T
    assert slopes[:, 0] == pytest.approx((above - below) / (2 * STEP), rel=1e-6)
    assert slopes[3, 1:3] == pytest.approx((1 - np.exp(-1 / 3.4)) * np.array([1, -1]))
    assert np.isfinite(slopes).all()


def test_a_contracted_root_moves_with_the_density_as_finite_differences_say():
    """Only the derivative is compiled here: flux_gradient would compile the solver once more."""
    state, (J, E, T, c) = solved((3, 2)), SLOPED
    theory, (above, below) = state._problem.forms[0], part("shifted", state._solution.tables)[-2:]
    log_rates = evaluate_log_rates(theory.dynamics.rates, {"J": J, "E": E, "T": T}, np)
    filling = np.array([1 - c, c])
    root = (above + below) / 2 - theory.log_random_table(filling)

    def log_table(filling):
        moving = as_function_of_point(theory, root, Point(log_rates, filling))
        return theory.log_table(moving, filling)

    slope = jax.jit(lambda x: jax.jvp(log_table, (x,), (np.array([-1.0, 1.0]),))[1])(filling)
    assert np.asarray(slope) == pytest.approx((above - below) / (2 * STEP), abs=1e-5)


@pytest.mark.slow
@pytest.mark.rounding
@pytest.mark.parametrize("form", [WindowNetwork, ContractedWindows])
def test_a_root_that_repels_is_not_returned(form):
    """Near the checkerboard the square has two roots. Newton's method is started beside each."""
    model = km.KLS(J=-1, E=4.5, T=1, dim=2)
    log_rates = evaluate_log_rates(model._dynamics.rates, model.parameters)
    theory = form(choose_closure(model, parse_cluster(4, SQUARE)))
    point = Point(log_rates, np.array([0.5, 0.5]))
    symmetry = [0, 1, 1, 2, 3, 4, 5, 1, 3, 5, 4, 1, 6, 3, 3, 0]
    stable = np.array([-3.27, -0.87, -0.51, -0.68, -1.01, 1.65, -0.85])[symmetry]
    repelling = np.array([-5.0, -1.65, -1.2, -1.37, -1.79, 1.9, -1.72])[symmetry]

    @jax.jit
    def search(start):
        theory.first_guess = lambda point: start
        root, found = find_root(theory, point)
        return root, found, theory.residual(root, point)[1]

    for start in (stable, repelling):
        root, found, imbalance = search(start)
        assert abs(root - start).max() < 0.01 and imbalance < 1e-10
        assert found == (Outcome.FOUND if start is stable else Outcome.UNSTABLE)


def test_a_row_is_one_markov_chain_for_all_observables():
    state = solved((3, 2))
    c, gaps, correlation, gap_of_three, apart = (
        part("known", values)
        for values in (
            state.density,
            state.gap_distribution(200),
            state.pair_correlation(5),
            state.probability("10001"),
            state.probability("1***1"),
        )
    )
    assert gaps.sum(1) == pytest.approx(1)
    assert gaps @ np.arange(200) == pytest.approx((1 - c) / c)
    assert gaps[:, 3] == pytest.approx(gap_of_three / c)
    assert correlation[:, 4] == pytest.approx(apart - c**2)


def test_what_is_undefined_or_too_large_is_refused():
    with pytest.raises(km.InputError, match="no structure factor"):
        solved(2).structure_factor(0.1)
    with pytest.raises(km.TooLargeError, match="may span 400 sites"):
        solved(4).probability("1" * 401)
    with pytest.raises(km.TooLargeError, match=r"products, or about .* GB"):
        solved(4).probability("/".join(["1" * 19] * 19))
    for n in [(4, 4), (1000, 1000)]:
        with pytest.raises(km.TooLargeError, match=r"states, and would need at least .*B"):
            km.solve(km.KLS(1, 1, 3.4, dim=2), n, 0.5)


def test_critical_temperature_is_onsagers():
    assert np.sinh(2 * np.array([1, 3]) / km.critical_temperature([1, -3])) == pytest.approx(1)
    with pytest.raises(km.InputError, match="J must be finite"):
        km.critical_temperature(INF)


@pytest.mark.parametrize(
    ("J", "E", "T", "c", "ordered"),
    [
        (1, 0, 0.99 * TC, 0.5, True),
        (1, 0, 1.01 * TC, 0.5, False),
        (1, 0, 2.0, 0.045, True),  # Yang's magnetisation at T = 2 is 0.9113
        (1, 0, 2.0, 0.044, False),
        (1, -INF, 1.3 * TC, 0.5, True),
        (1, 0, 0, 1, False),
        (-2, 0, 1.9 * TC, 0.5, True),
        (-1, 0, 0.5 * TC, 0.3, False),
        (-1, 2, 0.8 * TC, 0.5, True),
        (-1, 6, 0.2 * TC, 0.5, False),
        (0, 1, 0, 0.5, False),
    ],
)
def test_where_the_gas_is_ordered(J, E, T, c, ordered):
    filling = np.array([1 - c, c])
    assert (km.KLS(J, E, T, dim=2)._caveat(filling, True) is not None) == ordered
    assert km.KLS(J, E, T)._caveat(filling, True) is None


@pytest.mark.slow
def test_solve_warns_in_the_ordered_phase():
    J, E, T, c = np.concatenate(list(POINTS.values())).T
    T[0] = 1
    with pytest.warns(km.PhysicsWarning, match=r"T = 1, .*\(1 of .*unstable.*\(π, π\)"):
        km.solve(km.KLS(J, E, T, dim=2), 1, c)
    with pytest.warns(km.PhysicsWarning, match="separates into two phases below"):
        km.solve(km.KLS(1, 0, 2, dim=2), 1, 0.05)  # stable to waves, but not to droplets


@pytest.mark.slow
def test_the_limit_of_the_rectangles_agrees_with_simulation():
    found = km.extrapolate(km.KLS(J=[-1, 1], E=[1, 4], T=3.4, dim=2), 0.5).flux
    simulated = np.array([0.036532, 0.091289])
    np.testing.assert_allclose(found.value, simulated, rtol=0.008)
    assert (abs(found.value - simulated) < found.error).all()
