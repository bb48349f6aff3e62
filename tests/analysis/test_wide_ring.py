"""A ring of wide particles, against the point particles that it maps onto.

Shrink each particle to one site. Gaps keep their order and their rules, so N particles on L sites
hop as N points on L - (width - 1) N.
"""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klsmft as km

RODS = km.TASEP(q=1, width=3)


def rod_pairs(density, count, width=3):
    """⟨n_0 n_r⟩ as a renewal process, whose gaps are geometric."""
    p = density / (1 - (width - 1) * density)
    gap = np.where(np.arange(count) >= width, p * (1 - p) ** (np.arange(count) - width), 0)
    after = np.eye(count)[0]
    for r in range(1, count):
        after[r] = gap[1 : r + 1] @ after[r - 1 :: -1][:r]
    return density * after


@pytest.mark.parametrize("n", [3, 5])
def test_correlations_are_those_of_hard_rods(n):
    densities, k = np.array([0.05, 0.2]), np.array([0, 1, np.pi])
    state = km.solve(RODS, n, densities)
    expected = np.array([rod_pairs(c, 300) - c**2 for c in densities])
    assert_allclose(state.pair_correlation(300), expected, atol=1e-12)
    series = 2 * expected @ np.cos(np.outer(np.arange(300), k)) - expected[:, :1]
    assert_allclose(state.structure_factor(k), series, rtol=1e-8)
    assert_allclose(state.compressibility, densities * (1 - 3 * densities) * (1 - 2 * densities))


def test_empty_and_full_rings():
    state = km.solve(RODS, 3, [0, 1 / 3])
    assert_allclose(state.pair_correlation(4), [[0] * 4, np.array([2, -1, -1, 2]) / 9], atol=1e-14)
    assert_allclose(state.structure_factor(1.0), 0, atol=1e-14)
    with pytest.raises(km.ConvergenceError, match="reach too far"):
        state.structure_factor(2 * np.pi / 3)


def test_a_ring_of_finite_length():
    exact = 20 * (100 - 60) / (100 * (100 - 40 - 1))
    state = km.solve(RODS, 3, 0.2)
    assert abs(state.ring_flux(100) - exact) < 0.02 * abs(state.flux - exact)


@pytest.mark.parametrize("density", [0.2, {1: 0.2, 2: 0}, {1: [0, 0.15], 2: [0.2, 0.05]}], ids=str)
def test_the_flux_of_a_ring_does_not_depend_on_the_internal_states_at_the_start(density):
    motor = km.Model({"a0 -> 0a": 1, "1 <-> 2": 1}, width=3, internal_states=True)
    expected = km.solve(RODS, 3, 0.2).ring_flux(100)
    assert_allclose(km.solve(motor, 3, density).ring_flux(100), expected, rtol=1e-8)


def test_correlations_of_an_uneven_ring_are_means_over_its_sites():
    state = km.solve(km.TASEP(q=km.PerSite([1, 0.3, 2, 1, 1])), 2, 0.4)
    patterns = ["1", "11", "1*1", "1**1", "1***1", "1****1", "1*****1"]
    expected = np.array([state.probability(each) for each in patterns]) - 0.16
    assert_allclose(state.pair_correlation(7), expected, atol=1e-12)
    with pytest.raises(km.InputError, match="infinite peaks"):
        state.structure_factor(1.0)


@pytest.mark.parametrize(("width", "n", "size"), [(1, 1, 4), (1, 3, 4), (3, 3, None), (3, 6, None)])
def test_the_slope_of_a_full_ring(width, n, size):
    densities = (1 - np.array([0, 1e-13])) / width
    gradient = km.flux_gradient(km.TASEP(q=1, width=width), n, densities, size=size)
    assert_allclose(gradient.density, -width, rtol=1e-6)


@pytest.mark.slow
def test_derivatives_of_correlations_and_at_a_full_ring():
    def correlation(density):
        return km.solve(RODS, 3, density).pair_correlation(6)[5]

    step = [rod_pairs(c, 6)[5] - c**2 for c in (0.2 - 1e-6, 0.2 + 1e-6)]
    assert_allclose(jax.grad(correlation)(0.2), np.diff(step) / 2e-6, rtol=1e-6)
    for derivative in (jax.grad, jax.jacfwd):
        assert_allclose(derivative(lambda c: km.solve(RODS, 6, c).flux)(1 / 3), -3, rtol=1e-6)


@pytest.mark.slow
def test_the_infinite_cluster_is_that_of_the_point_particles():
    rules = {}
    for behind, ahead in np.ndindex(2, 2):
        before, after = f"{behind}001000{ahead}", f"{behind}000100{ahead}"
        gain = (3 - 4 * (ahead - behind)) / 0.5
        rules[f"{before} -> {after}"] = min(1, np.exp(gain))
        rules[f"{after} -> {before}"] = min(1, np.exp(-gain))
    points = km.extrapolate(km.KLS(J=-1, E=3, T=0.5), 0.3).flux
    rods = km.extrapolate(km.Model(rules, width=3), 0.3 / 1.6)
    assert rods.sizes == (3, 6, 9, 12, 15)
    error = abs(1.6 * rods.flux.value - points.value)
    assert error < 1.6 * rods.flux.error < abs(1.6 * rods.fluxes[-1] - points.value)
