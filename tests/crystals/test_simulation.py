"""The simulator and the exact solution on crystals, against a full master equation."""

import numpy as np
import pytest
from random_crystals import scores

import klsmft as km

slow = pytest.mark.slow


@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=slow) for s in (2, 3, 7, 9, 11, 13))])
def test_random_rules_on_a_random_cell(seed):
    for found in scores(seed):
        assert np.nanmax(abs(found)) < 4


@slow
def test_the_errors_match_the_scatter_over_seeds():
    steady, early = scores(1, runs=30)
    assert 0.8 < np.sqrt(np.nanmean(steady**2)) < 1.25
    assert 0.7 < np.sqrt(np.nanmean(early**2)) < 1.25


@slow
@pytest.mark.parametrize(
    ("lattice", "size", "T", "flux", "error"),
    [("honeycomb", 36, 2.5, 0.04022, 5e-5), ("cubic", 14, 7, 0.02501, 7e-5)],
)
def test_the_kls_flux_of_a_separate_program(lattice, size, T, flux, error):
    run = km.simulate(km.KLS(-1, 1, T, lattice=lattice), size, 0.5, warmup=200, sweeps=600)
    assert abs(run.flux.value - flux) < 3 * np.hypot(error, run.flux.error)


def test_the_exact_square_lattice_by_name_is_that_of_dim_2():
    named, grid = (
        km.solve_exact(km.KLS(-1, 1, 3, **how), 4, 0.25)
        for how in ({"lattice": "square"}, {"dim": 2})
    )
    assert named.flux == pytest.approx(grid.flux, rel=1e-10)
    assert named.probability("a=1 a11=1") == pytest.approx(grid.probability("1*/*1"), rel=1e-10)


def test_a_configuration_comes_back_where_it_was_and_a_run_resumes(tmp_path):
    frozen = km.Model({"10 -> 01": "q * (1 + neighbours(0))"}, {"q": 0}, lattice="diamond")
    start = np.random.default_rng(0).integers(2, size=(3, 2, 4, 2))
    options = {"initial": start, "times": [9], "replicas": 3, "checkpoint": tmp_path / "run.npz"}
    for _ in range(2):
        run = km.simulate(frozen, (3, 2, 4), **options)
        np.testing.assert_array_equal(run.configurations, [start] * 3)
    other = km.Model({"10 -> 01": "q * (1 + neighbours(1))"}, {"q": 0}, lattice="diamond")
    with pytest.raises(km.InputError, match="differs in rules"):
        km.simulate(other, (3, 2, 4), **options)
