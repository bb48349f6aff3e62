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
from klsmft.numerics.chain_network import ChainNetwork
from klsmft.numerics.chain_odds import ChainOdds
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
    through_sympy, as_arrays = (
        steady_state(theory, model, random_filling(model, density), "raise")
        for theory in (ChainNetwork(dynamics, cluster, n), ChainOdds(dynamics, cluster, 0))
    )
    assert_allclose(as_arrays.species_flux, through_sympy.species_flux, rtol=1e-10)
    assert_allclose(as_arrays._log_table, through_sympy._log_table, atol=1e-10)


def test_reference_fluxes_at_eight_sites():
    assert_allclose(solve_at(8, *POINTS.T).flux, FLUXES[8], atol=6e-12, rtol=0)


@pytest.mark.parametrize("n", [4, 8])
def test_zero_temperature_is_the_limit(n):
    J, E, c = np.transpose(
        [(-1, 3, 0.3), (-1, 3, 0.5), (-1, 4, 0.5), (1, 4, 0.3), (1, 5, 0.3), (1, 3, 0.3)]
    )
    at_zero = solve_at(n, J, E, 0, c).flux
    assert_allclose(at_zero, solve_at(n, J, E, 0.02, c).flux, atol=1e-10, rtol=0)
    assert_allclose(at_zero[[0, 1, 4, 5]], [0.3 * 0.4 / 0.7, 0, 0.21, 0], atol=1e-10, rtol=0)


def test_matrix_free_gradient_edges_and_failure():
    points = np.array(
        [(-1, 3, 0.5, 0.3), (1, np.inf, 1, 0.3), (1, 3, 0, 0.3), (1, 3, 0.5, 0), (1, 1, 0.05, 0.4)]
    )

    def solved(points):
        return km.flux_gradient(km.KLS(*points.T[:3]), 10, density=points[:, 3], on_failure="mark")

    found = solved(points)
    assert_allclose(found.flux[1:4], [0.21, 0, 0], atol=1e-12)
    assert_allclose(found.density[1:4], [0.4, 0, 1 - np.exp(-6)], atol=1e-8)
    assert FLUXES[16][1] < found.flux[0] < FLUXES[8][1]
    steps = 1e-4 * np.array(
        [(0, 1, 0, 0), (0, -1, 0, 0), (0, 0, 0, 1), (0, 0, 0, -1), (0, 0, 0, 0)]
    )
    near = np.asarray(solved(points[0] + steps).flux)
    assert found.parameters["E"][0] == pytest.approx((near[0] - near[1]) / 2e-4, rel=1e-6)
    assert found.density[0] == pytest.approx((near[2] - near[3]) / 2e-4, rel=1e-6)

    # Domain walls 1e17 sites apart are beyond this size of cluster, and it says so.
    assert found.converged.tolist() == [True] * 4 + [False]
    assert np.isnan([found.flux[4], found.density[4], found.parameters["J"][4]]).all()
    with pytest.raises(km.ConvergenceError, match="10-cluster"):
        km.flux_gradient(km.KLS(*points.T[:3]), 10, density=points[:, 3])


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
