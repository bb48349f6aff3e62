"""The array lowering, Newton-Krylov and the limit n → ∞."""

import jax
import numpy as np
import pytest
from kls_points import FLUXES, POINTS, solve_at
from numpy.testing import assert_allclose

import klsmft as km
from klsmft.hierarchy.cluster import parse_cluster
from klsmft.models.filling import random_filling
from klsmft.models.model import dynamics_of
from klsmft.numerics.chain_krylov import ChainKrylov
from klsmft.numerics.chain_network import ChainNetwork
from klsmft.numerics.chain_odds import ChainOdds
from klsmft.numerics.chain_rescue import OverdeterminedChain
from klsmft.numerics.extrapolation import limit_of
from klsmft.numerics.krylov import solve_iteratively
from klsmft.numerics.steady import steady_state

LONG_HOPS = km.Model({"10 -> 01": 1, "1*0 -> 0*1": 0.7, "011 -> 101": 2.5})


@pytest.mark.parametrize(
    ("model", "density", "n"),
    [
        (km.KLS(*POINTS.T[:3]), POINTS[:, 3], 5),
        (LONG_HOPS, 0.4, 4),
        (km.example_model("two-species"), (0.2, 0.3), 3),
    ],
)
def test_the_two_lowerings_agree(model, density, n):
    dynamics, cluster = dynamics_of(model), parse_cluster(n, 1)
    coarse = ChainOdds(dynamics, parse_cluster(n - 1, 1))
    through_sympy, *as_arrays = (
        steady_state(theory, model, random_filling(model, density), "raise")
        for theory in (
            ChainNetwork(dynamics, cluster, n),
            ChainOdds(dynamics, cluster, 0),
            ChainKrylov(dynamics, cluster, coarse),
        )
    )
    for state in as_arrays:
        assert_allclose(state.species_flux, through_sympy.species_flux, rtol=1e-10)
        assert_allclose(state._log_table, through_sympy._log_table, atol=1e-10)


def test_the_last_resort_for_rare_domain_walls_agrees_with_the_network():
    model, density = km.KLS(J=1.3, E=0.26, T=0.16), 0.72
    small, network = (ChainNetwork(dynamics_of(model), parse_cluster(n, 1)) for n in (4, 5))
    expected, found = (
        float(steady_state(theory, model, random_filling(model, density), "raise").flux)
        for theory in (network, OverdeterminedChain(network.dynamics, network.cluster, small))
    )
    assert 0 < expected < 1e-13
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


def test_reference_fluxes_at_sixteen_sites(optimised):
    assert_allclose(solve_at(16, *POINTS[:3].T, batch=1).flux, FLUXES[16], atol=6e-10, rtol=0)


def test_extrapolation_covers_the_larger_cluster():
    found = km.extrapolate(km.KLS(*POINTS[:4].T[:3]), POINTS[:4, 3], up_to=8)
    assert found.sizes == (2, 4, 6, 8)
    assert_allclose(found.fluxes[:, [0, 1, 3]].T, [FLUXES[n][:4] for n in (2, 4, 8)], atol=1e-11)
    assert (abs(found.flux.value[:3] - FLUXES[16]) < found.flux.error[:3]).all()
    assert (found.flux.error < 2e-3).all()


def test_a_power_series_is_extrapolated_to_its_limit():
    n = np.array([8, 10, 12, 14])
    assert limit_of(tuple(n), 3 + 2 / n**2 - 5 / n**3).value == pytest.approx(3, abs=1e-12)
    for tail in (1 / n**1.5, 1 / n**4, 0.7**n):  # of another form than is fitted
        limit = limit_of(tuple(n), tail)
        assert abs(limit.value) < limit.error


def test_reference_fluxes_at_eight_sites():
    assert_allclose(solve_at(8, *POINTS.T).flux, FLUXES[8], atol=6e-12, rtol=0)


@pytest.mark.parametrize("n", [4, 8])
def test_zero_temperature_is_the_limit(n, optimised):
    J, E, c = np.transpose(
        [(-1, 3, 0.3), (-1, 3, 0.5), (-1, 4, 0.5), (1, 4, 0.3), (1, 5, 0.3), (1, 3, 0.3)]
    )
    at_zero = solve_at(n, J, E, 0, c, batch=1).flux
    assert_allclose(at_zero, solve_at(n, J, E, 0.02, c, batch=1).flux, atol=1e-10, rtol=0)
    assert_allclose(at_zero[[0, 1, 4, 5]], [0.3 * 0.4 / 0.7, 0, 0.21, 0], atol=1e-10, rtol=0)


def test_matrix_free_gradient_edges_and_failure(optimised):
    edges = [(1, np.inf, 1, 0.3), (1, 3, 0, 0.3), (1, 3, 0.5, 0), (-1, 3, 0, 0.25), (-1, 3, 0, 0.5)]
    points = np.array([(-1, 3, 0.5, 0.3), *edges, (1, 1, 0.05, 0.4)])

    def solved(points):
        return km.flux_gradient(km.KLS(*points.T[:3]), 11, density=points[:, 3], on_failure="mark")

    found = solved(points)
    assert_allclose(found.flux[1:-1], [0.21, 0, 0, 1 / 6, 0], atol=1e-12)
    assert_allclose(found.density[1:-1], [0.4, 0, 1 - np.exp(-6), 2 / 9, 0], atol=1e-8)
    assert FLUXES[16][1] < found.flux[0] < FLUXES[8][1]
    steps = np.zeros_like(points)
    steps[:2, 1] = steps[2:4, 3] = 1e-4, -1e-4
    near = np.asarray(solved(points[0] + steps).flux)
    assert found.parameters["E"][0] == pytest.approx((near[0] - near[1]) / 2e-4, rel=1e-6)
    assert found.density[0] == pytest.approx((near[2] - near[3]) / 2e-4, rel=1e-6)

    # Domain walls 1e17 sites apart are beyond this size of cluster, and it says so.
    assert found.converged.tolist() == [True] * 6 + [False]
    assert np.isnan([found.flux[-1], found.density[-1], found.parameters["J"][-1]]).all()


def test_gmres():
    rng = np.random.default_rng(0)
    matrix = np.eye(600) + rng.normal(size=(600, 600)) / 30 + np.diag(np.linspace(0, 3, 600))
    b = rng.normal(size=600)

    def solve(b):
        return solve_iteratively(lambda x: matrix @ x, b, lambda x: x / np.diag(matrix))

    x, pull_back = jax.vjp(solve, b)
    assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-10)
    assert_allclose(pull_back(b)[0], np.linalg.solve(matrix.T, b), atol=1e-10)
    stiff = np.linspace(1, 1e4, 5000)  # needs more steps than the basis holds
    assert_allclose(solve_iteratively(lambda x: stiff * x, np.ones(5000)), 1 / stiff, rtol=1e-8)
    assert np.isnan(solve_iteratively(lambda x: x.at[0].set(0), np.ones(5))).all()
