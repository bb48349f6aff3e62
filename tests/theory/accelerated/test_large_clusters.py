"""Large clusters, Newton-Krylov and the limit n → ∞."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from kls_points import FLUXES, POINTS, solve_at
from numpy.testing import assert_allclose

import klsmft as km
from klsmft.analysis.extrapolation import limit_of
from klsmft.analysis.problems.pose import pose
from klsmft.analysis.state import state_of
from klsmft.models.model import dynamics_of
from klsmft.solvers.krylov import solve_iteratively
from klsmft.theory.accelerated.chain import markov_closure
from klsmft.theory.accelerated.network import ChainNetwork
from klsmft.theory.accelerated.rescue import OverdeterminedChain


@pytest.mark.rounding
@pytest.mark.slow
def test_the_last_resort_for_rare_domain_walls_agrees_with_the_network():
    model, density = km.KLS(J=1.3, E=0.26, T=0.16), 0.72
    small, network = (ChainNetwork(markov_closure(dynamics_of(model), n)) for n in (4, 5))
    expected, found = (
        float(state_of(replace(pose(model, 5, density), forms=(theory,)).steady("raise")).flux)
        for theory in (network, OverdeterminedChain(network.closure, small))
    )
    assert 0 < expected < 1e-13
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.rounding
@pytest.mark.slow
def test_reference_fluxes_at_sixteen_sites():
    assert_allclose(solve_at(16, *POINTS[:3].T, batch=1).flux, FLUXES[16], atol=6e-10, rtol=0)


@pytest.mark.slow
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


@pytest.mark.rounding
def test_reference_fluxes_at_eight_sites():
    assert_allclose(solve_at(8, *POINTS.T).flux, FLUXES[8], atol=6e-12, rtol=0)


@pytest.mark.rounding
@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 8])
def test_zero_temperature_is_the_limit(n):
    J, E, c = np.transpose(
        [(-1, 3, 0.3), (-1, 3, 0.5), (-1, 4, 0.5), (1, 4, 0.3), (1, 5, 0.3), (1, 3, 0.3)]
    )
    at_zero = np.asarray(solve_at(n, J, E, 0, c, batch=1).flux)
    assert_allclose(at_zero, solve_at(n, J, E, 0.02, c, batch=1).flux, atol=1e-10, rtol=0)
    assert_allclose(at_zero[[0, 1, 4, 5]], [0.3 * 0.4 / 0.7, 0, 0.21, 0], atol=1e-10, rtol=0)


@pytest.mark.rounding
@pytest.mark.slow
def test_matrix_free_gradient_edges_and_failure():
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_flux_of_a_ring_to_first_order():
    c, size = np.array([0, 0.3, 1]), 1000
    found = km.solve(km.KLS(J=0, E=np.inf, T=1), 4, c).ring_flux(size)
    np.testing.assert_allclose(found, c * (1 - c) * size / (size - 1), rtol=2 / size**2)


@pytest.mark.slow
def test_rings_at_larger_clusters():
    model = km.KLS(J=[-1, 0], E=[1, np.inf], T=0.5)
    assert float(km.solve(model, 8, 0.5).ring_flux(2000)[0]) == pytest.approx(0.02506, abs=5e-6)
    tasep = km.extrapolate(model, 0.5, size=100, up_to=8).flux[1]
    assert abs(tasep.value - 0.25 * 100 / 99) < tasep.error < 2e-4
