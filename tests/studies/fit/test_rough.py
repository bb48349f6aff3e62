"""Profiles that no rates give exactly."""

import numpy as np
import pytest
from rough_genes import rough_gene, spoiled_gene
from scipy import sparse
from scipy.optimize import lsq_linear

import klsmft as km
from klsmft.analysis.problems.sparse.layout import chain_tables
from klsmft.solvers.least_squares import bounded_least_squares
from klsmft.studies.fit.profile.data import measured
from klsmft.studies.fit.profile.newton import _recovered
from klsmft.studies.fit.profile.problem import MeasuredChain
from klsmft.studies.fit.profile.unknowns import unknowns_of
from klsmft.theory.sparse import density as responses

pytestmark = pytest.mark.filterwarnings("ignore::klsmft.PhysicsWarning")
GENE = km.TASEP(alpha=0.15, width=10)


def steady(rates, width):
    return np.array(
        km.solve(km.TASEP(km.PerSite(rates), 0.15, width=width), 2 * width).density_profile
    )


@pytest.mark.slow
@pytest.mark.parametrize("by_codon", [False, True])
def test_a_rough_gene_gives_a_fit_that_is_a_steady_state(by_codon):
    (data, codons), reports = rough_gene(0, 120), []
    labels = {"q": codons} if by_codon else None
    found = km.fit_profile(GENE, 20, **data, labels=labels, progress=reports.append)
    assert len(found.undetermined) < len(found.estimates) and len(set(reports)) > 5
    again = np.asarray(km.solve(found.model, 20).density_profile)
    assert found.density_profile == pytest.approx(again, rel=1e-5)
    assert again.mean() == pytest.approx(data["mean_density"], rel=1e-3)
    if not by_codon:
        off = np.delete((again - found.measured.value) / found.measured.error, found.conflicts)
        assert 0 < len(found.conflicts) < 20 and np.median(abs(off)) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 10])
def test_spoiled_sites_leave_the_others_within_their_errors(seed):
    data, rates, far = spoiled_gene(seed)
    with pytest.warns(km.PhysicsWarning, match="no rates could explain sites? .*leaves out"):
        found = km.fit_profile(GENE, 20, **data)
    peak, q = data["counts"].argmax(), found.parameters["q"]
    assert peak in found.conflicts and len(found.conflicts) <= 3
    assert found.undetermined[f"q[{peak}]"].startswith("no rates could explain")
    assert found.profile_table()["conflict"].sum() == len(found.conflicts)
    assert "not explained" in found.plot().get_legend_handles_labels()[1]
    z = ((q.value - rates) / q.error)[far]
    assert abs(z).max() < 3.5 and 0.6 < z.std() < 1.2 and np.nanmedian(q.error / q.value) < 0.1


@pytest.mark.parametrize("spoiled", [{25: 0}, {25: -0.1}, {25: 1.4}, {25: 0, 8: 3}])
@pytest.mark.parametrize("error", [1e-5, None])
def test_impossible_sites_are_named_and_the_others_come_back(spoiled, error):
    """Site 25 cannot be empty, as particles wait there for the slow site one width ahead."""
    rates = np.where(np.arange(40) == 28, 0.6, np.random.default_rng(0).uniform(2, 20, 40))
    density = steady(rates, 3)
    density[list(spoiled)] = list(spoiled.values())
    found = km.fit_profile(km.TASEP(alpha=0.15, width=3), 6, density, error=error)
    named = {k for k, x in spoiled.items() if x or error}  # without errors, a 0 is not trusted
    assert named <= set(found.conflicts) <= {*spoiled, 28}
    q = found.parameters["q"]
    assert np.isnan(q.value[list(spoiled)]).all()
    assert q.value[32:] == pytest.approx(rates[32:], rel=0.01)


def test_a_peak_at_the_entrance_is_pointed_out():
    counts = np.where(np.arange(60) == 1, 4000, 100)
    with pytest.warns(km.PhysicsWarning, match="peak at site 1 blocks the entrance"):
        km.fit_profile(GENE, 20, counts=counts, mean_density=0.02)


def test_a_peak_that_would_close_the_entrance_is_left_out():
    counts = np.where(np.arange(150) == 1, 48, np.random.default_rng(0).poisson(1, 150))
    found = km.fit_profile(GENE, 20, counts=counts, mean_density=0.025)
    assert found.conflicts.tolist() == [1] and km.solve(found.model, 20).flux > 0.05


@pytest.mark.slow
def test_a_width_that_is_too_full_by_less_than_its_error_is_left_out():
    """Sites 3 to 6 hold 1.4(3) particles of width 4, which would stop the flux."""
    counts = np.random.default_rng(0).poisson(1, 60)
    counts[3:7] = 7
    found = km.fit_profile(km.TASEP(alpha=0.15, width=4), 4, counts=counts, mean_density=0.07)
    assert found.conflicts.tolist() == [3, 4] and km.solve(found.model, 4).flux > 0.01


def test_after_a_failed_step_rates_that_would_jam_a_free_chain_are_raised():
    """A last site of rate 0.1 cannot pass the particles that enter at the rate 0.15."""
    model = km.TASEP(km.PerSite([2] * 29 + [0.1]), 0.15)
    unknowns = unknowns_of({None: model}, {None: 30}, ("q",), {}, (), {})
    data = measured(np.full(30, 0.08), None, None, None, None, None, 30)
    chain = MeasuredChain(None, data, unknowns, chain_tables(model, 2, 30))
    x = _recovered([chain], unknowns, unknowns.guess, [chain.state])
    density = np.asarray(km.solve(unknowns.model(None, x), 2).density_profile)
    assert np.asarray(km.solve(model, 2).density_profile).mean() > 0.8 and density.mean() < 0.2
    assert chain.equations.density @ chain.state == pytest.approx(density, rel=1e-6)


def test_conflicts_of_several_genes():
    density = steady(np.full(12, 5.0), 2)
    both = {"a": density, "b": np.where(np.arange(12) == 7, 1.5, density)}
    found = km.fit_profile(km.TASEP(1, 0.15, width=2), 4, both, error=1e-4, free="q")
    assert {k: v.tolist() for k, v in found.conflicts.items()} == {"a": [], "b": [7]}
    assert found.parameters["q"].value == pytest.approx(5, rel=1e-4)
    assert "No rates could explain site 7 of b" in str(found)


@pytest.mark.parametrize("losses", [{}, {"1 -> 0": 0.004}])
def test_errors_from_banded_derivatives_are_those_of_the_full_ones(losses, monkeypatch):
    """With losses on the way, each site changes the flux on all later ones."""
    rules = {"|0 -> |1": 0.15, "10 -> 01": "q", "1| -> 0|": 0.9} | losses
    rates = np.random.default_rng(1).uniform(0.5, 2, 130)
    density = np.asarray(km.solve(km.Model(rules, {"q": km.PerSite(rates)}), 2).density_profile)
    found = km.fit_profile(km.Model(rules), 2, density, error=0.01 * density).parameters["q"]
    monkeypatch.setattr(responses, "_LEAST_APART", 1000)
    full = km.fit_profile(km.Model(rules), 2, density, error=0.01 * density).parameters["q"]
    assert found.value[:-1] == pytest.approx(rates[:-1], rel=1e-3)
    assert found.error[:-1] == pytest.approx(full.error[:-1], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [30, 400])
def test_bounded_least_squares(columns):
    random, one = np.random.default_rng(0), sparse.eye_array(columns, format="csr")
    band = sparse.diags_array([0.4, 1, -0.3], offsets=[-1, 0, 2], shape=one.shape)
    a = sparse.vstack([band, one / 3, np.ones((1, columns))], "csr")
    b, most = random.normal(size=a.shape[0]), np.full(columns, 0.8)
    expected = lsq_linear(a.toarray(), b, (-most, most), "bvls").x
    assert bounded_least_squares(a, b, one, -most, most) == pytest.approx(expected, abs=5e-3)
