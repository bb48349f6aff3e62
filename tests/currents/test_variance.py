"""The variance of the current from the closures, and from counted hops."""

import numpy as np
import pytest
from random_currents import check_errors, check_fluctuations

import klsmft as km

SYMMETRIC = km.Model({"|0 -> |1": 1, "10 <-> 01": 1, "1| -> 0|": 1})


@pytest.mark.filterwarnings("ignore:the variance converges slowly")
@pytest.mark.parametrize(
    ("model", "exact", "percent"),
    [
        (km.TASEP(1, 0.2, 1), 0.09604038, [-0.04, -0.04, -0.03, -0.02]),
        (km.TASEP(1, 0.8, 0.3), 0.08530464, [-1.5, -1.3, -0.9, -0.5]),
        (km.TASEP(1, 1, 1), 0.03915317, [-32, -13, -4.3, -1.9]),
        (SYMMETRIC, 0.02761341, [-6.0, -4.7, -3.5, -2.5]),
    ],
)
def test_the_errors_on_twelve_sites(model, exact, percent):
    found = np.array([km.current_variance(model, n, size=12) for n in (1, 2, 3, 4)])
    assert 100 * (found / exact - 1) == pytest.approx(
        percent, 0.04, 0.05 if exact < 0.09 else 0.005
    )


def test_a_long_chain_at_low_density_needs_single_sites_and_no_warning():
    alpha = np.array([0.05, 0.3])
    found = km.current_variance(km.TASEP(1, alpha, 1), 1, size=300)
    assert found == pytest.approx(alpha * (1 - alpha) * (1 - 2 * alpha), 1e-9)
    assert km.current_variance(SYMMETRIC, 2, size=200) * 201 == pytest.approx(1 / 3, 0.01)


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(18, 36), marks=pytest.mark.slow)])
def test_random_chains_against_their_master_equation(seeds):
    verdicts = [verdict for seed in seeds for verdict in check_fluctuations(seed)]
    assert "WRONG" not in verdicts and verdicts.count("right") >= len(verdicts) - 2


@pytest.mark.parametrize(
    ("model", "n", "where", "words"),
    [
        (km.TASEP(1, 1, 1), 3, {"size": 60}, "converges slowly.*maximal current"),
        (km.TASEP(1, 0.3, 0.3), 2, {"size": 60}, "coexistence line"),
        (km.TASEP(1, 0.3, 0.3), 4, {"size": 12}, "coexistence line"),
        (km.TASEP(1, width=2), 2, {"density": 0.2}, "driven ring"),
        (km.TASEP(km.PerSite([1, 2, 1, 1])), 2, {"density": 0.5}, "driven ring"),
        (km.Model({"10 <-> 01": 1}, width=2), 2, {"density": 0.2, "of": "10 -> 01"}, "a rule on"),
    ],
)
def test_slow_convergence_is_warned_of(model, n, where, words):
    with pytest.warns(km.PhysicsWarning, match=words) as caught:
        km.current_variance(model, n, **where)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("model", "n", "period"),
    [
        (km.KLS(J=[-1, 1], E=0, T=[2, 0.3]), 4, None),
        pytest.param(km.KLS(J=-1, E=0, T=3.4, dim=2), (2, 2), None, marks=pytest.mark.slow),
        pytest.param(km.KLS(-1, 0, 1.2, lattice="honeycomb"), 2, 1, marks=pytest.mark.slow),
    ],
)
def test_the_einstein_relation(model, n, period):
    options = {"density": 0.45, "period": period}
    conductivity = np.asarray(km.flux_gradient(model, n, **options).parameters["E"])
    variance = km.current_variance(model, n, **options)
    assert variance == pytest.approx(2 * model.parameters["T"] * conductivity, 1e-8)
    sites = 6**model.dim * (2 if model.lattice else 1)
    assert km.current_variance(model, n, size=6, **options) == pytest.approx(variance / sites)


@pytest.mark.slow
def test_independent_sites_in_a_plane_are_two_state_counters():
    """A rule of one site changes all the clusters that hold it at once."""
    surface = km.Model({"0 -> 1": 0.5, "1 -> 0": 2, "10 <-> 01": 0.7}, dim=2, symmetry="rotations")
    expected = 0.5 * 2 * (0.5**2 + 2**2) / 2.5**3
    assert km.current_variance(surface, (2, 2), of="1 -> 0") == pytest.approx(expected, 1e-9)


def test_a_variance_that_round_off_would_decide_is_warned_of():
    with pytest.warns(km.PhysicsWarning, match="too small a difference"):
        km.current_variance(km.KLS(J=[-1, 1], E=0, T=[2, 0.05]), 4, 0.5)
    walls = km.Model({"10 <-> 01": [1, 0.5], "|0 -> |1": 0})
    assert km.current_variance(walls, 5, 0.4, size=5) == 0


@pytest.mark.parametrize(
    ("model", "size", "density", "of"),
    [
        (km.TASEP(1, [0.4, 0.2], 0.7), 8, None, "flux"),
        (km.NagelSchreckenberg(0.25, vmax=2), 8, 0.25, "flux"),
        pytest.param(
            km.KLS(1, 1, 3, lattice="honeycomb"), (2, 3), 0.5, "10 -> 01", marks=pytest.mark.slow
        ),
    ],
)
def test_counted_hops_have_the_exact_cumulants(model, size, density, of):
    run = km.simulate(model, size, density, sweeps=4000, replicas=128, engine="bitwise")
    found, exact = run.cumulants(2, of), km.solve_exact(model, size, density).cumulants(2, of)
    assert (abs(found.value - exact) < 4 * found.error).all()
    assert (found.error < 0.06 * exact).all()


@pytest.mark.slow
def test_errors_match_the_scatter_over_seeds():
    """Chain 0 relaxes in a tenth of the run. Its variance is 4 errors off, unless that is seen."""
    scores = np.hstack([check_errors(seed, sweeps=10_000) for seed in (0, 1, 2, 7)])
    for own in scores:
        assert np.isfinite(own).sum() >= 16 and 0.7 < np.sqrt(np.nanmean(own**2)) < 1.35


def test_a_run_that_is_too_short_for_its_variance_says_so():
    run = km.simulate(km.TASEP(1, 0.1, 1), 100, warmup=400, sweeps=400, engine="events")
    with pytest.warns(km.PhysicsWarning, match="still correlated"):
        _ = run.current_variance
    with pytest.raises(km.InputError, match="first two cumulants"):
        run.cumulants(3)
    with pytest.raises(km.InputError, match="without times"):
        km.simulate(km.TASEP(1), 10, 0.5, times=[1], engine="events").cumulants(2)
