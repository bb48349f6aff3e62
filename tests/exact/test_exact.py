"""`solve_exact` against closed forms, and against a master equation written out in full."""

import itertools
import math

import numpy as np
import pytest

import klsmft as km
from klsmft.exact import stationary
from klsmft.models.rates.evaluation import evaluate_rates


def long_run_by_brute_force(model, shape, counts):
    """The configurations and their probabilities, long after a random filling. No symmetry."""
    dynamics, sites = model._dynamics, math.prod(shape)
    rates = evaluate_rates([rule.rate for rule in dynamics.rules], model.parameters)
    states = list(itertools.product(range(dynamics.states), repeat=sites))
    number = {state: i for i, state in enumerate(states)}
    step, flux = np.zeros((len(states),) * 2), np.zeros((len(states), model.species))
    for state, i in number.items():
        matches = []
        for (rule, rate), (x, y) in itertools.product(
            zip(dynamics.rules, rates, strict=True), np.ndindex(shape)
        ):
            at = [(x + dx) % shape[0] * shape[1] + (y + dy) % shape[1] for dx, dy in rule.sites]
            if tuple(state[j] for j in at) == rule.before:
                changes = {j: s for j, s in zip(at, rule.after, strict=True) if s != state[j]}
                matches.append((changes, rate))
                flux[i] += rate * np.array(rule.displacement) / sites
        if model.update == "parallel":
            options = [[({}, 1 - rate), (changes, rate)] for changes, rate in matches]
            matches = [
                ({j: s for c, _ in picks for j, s in c.items()}, math.prod(p for _, p in picks))
                for picks in itertools.product(*options)
            ]
        for changes, rate in matches:
            step[i, number[tuple(changes.get(j, s) for j, s in enumerate(state))]] += rate / 100
    step += np.diag(1 - step.sum(axis=1))
    for _ in range(30):
        step = step @ step
        step /= step.sum(axis=1, keepdims=True)
    start = np.array([all(s.count(k + 1) == n for k, n in enumerate(counts)) for s in states])
    probability = start / start.sum() @ step
    return np.reshape(states, (-1, *shape)), probability, probability @ flux


@pytest.mark.parametrize(
    ("J", "E", "T", "sites", "particles", "flux"),
    [
        (-1, 3, 0.5, 12, 6, 0.13621934591),
        (1, 3, 0.5, 12, 4, 0.03961282093),
        (-1, 2, 2, 14, 5, 0.14247393384),
    ],
)
def test_kls_rings(J, E, T, sites, particles, flux):
    state = km.solve_exact(km.KLS(J, E, T), sites, particles / sites)
    assert state.flux == pytest.approx(flux, abs=6e-12)
    assert state.forward_flux - state.reverse_flux == pytest.approx(flux)


@pytest.mark.parametrize(("sites", "particles"), [(2, 1), (7, [0, 3, 7]), (18, 9), (64, [2, 62])])
def test_the_tasep_ring(sites, particles):
    n, q = np.array(particles), np.array([[0.5], [2]])
    state = km.solve_exact(km.TASEP(q=q), sites, n / sites)
    np.testing.assert_allclose(state.flux, q * n * (sites - n) / (sites * (sites - 1)), rtol=1e-11)


@pytest.mark.filterwarnings("ignore:there are .* stationary states")
@pytest.mark.parametrize(
    ("model", "shape", "counts"),
    [
        (km.KLS(J=0.4, E=1, T=1, acceptance="glauber"), (8, 1), [3]),
        (km.KLS(J=1, E=1, T=0), (9, 1), [5]),
        (km.example_model("facilitated-tasep"), (9, 1), [4]),
        (km.example_model("two-species"), (5, 1), [2, 1]),
        (km.example_model("langmuir-tasep"), (6, 1), [3]),
        (km.NagelSchreckenberg(p=0.3), (8, 1), [3]),
        (km.NagelSchreckenberg(p=0), (8, 1), [3]),
        (
            km.Model({"10 -> 01": 1, "02 -> 20": 2, "12 -> 00": 0.5, "00 -> 21": 0.1}),
            (5, 1),
            [2, 1],
        ),
        (km.Model({"1*/*0 -> 0*/*1": 1, "0/1 -> 1/0": 2, "011 -> 101": 0.5}), (4, 2), [3]),
        (km.Model({"11/0* -> 01/1*": 1, "10 -> 01": 0.3, "0/1 -> 1/0": 2}), (3, 3), [4]),
    ],
)
def test_every_observable_matches_the_full_master_equation(model, shape, counts):
    lattices, probability, flux = long_run_by_brute_force(model, shape, counts)
    density = np.array(counts) / math.prod(shape)
    size = shape if model.dim == 2 else shape[0]
    state = km.solve_exact(model, size, tuple(density) if model.species > 1 else density[0])
    np.testing.assert_allclose(state.species_flux, flux, atol=1e-12)
    for lattice, chance in list(zip(lattices, probability, strict=True))[::7]:
        pattern = "/".join("".join(map(str, row)) for row in lattice.T)
        assert state.probability(pattern) == pytest.approx(chance, abs=1e-12)
    n = lattices > 0
    c = probability @ n[:, 0, 0]
    pairs = [probability @ (n[:, 0, 0] & n[:, r, 0]) - c**2 for r in range(3)]
    gaps = [
        probability @ (n[:, 0, 0] & n[:, g + 1, 0] & ~n[:, 1 : g + 1, 0].any(1)) for g in (0, 1)
    ]
    spectrum = np.tensordot(probability, np.abs(np.fft.fft2(n - c)) ** 2, 1) / math.prod(shape)
    assert state.density == pytest.approx(c)
    np.testing.assert_allclose(state.pair_correlation(3), pairs, atol=1e-12)
    np.testing.assert_allclose(state.gap_distribution(2), np.array(gaps) / c, atol=1e-12)
    assert state.gap_distribution(30).sum() == pytest.approx(1)
    np.testing.assert_allclose(state.structure_factor(), spectrum.squeeze(), atol=1e-12)
    assert state.structure_factor(-2 * np.pi / shape[0]) == pytest.approx(spectrum[-1, 0])


@pytest.mark.parametrize(
    ("dim", "size", "J", "T"), [(1, 18, 1, 0.1), (1, 18, -1, 0.2), (2, (4, 5), 1, 0.4)]
)
def test_without_a_field_every_weight_is_boltzmann_to_its_own_digits(dim, size, J, T):
    ((orbits, probability, *_),) = km.solve_exact(km.KLS(J, 0, T, dim=dim), size, 0.5)._solutions
    n = orbits.states
    bonds = sum((n * np.roll(n, 1, axis)).sum(axis=(1, 2)) for axis in range(1, dim + 1))
    weights = orbits.sizes * np.exp(4 * J * bonds / T - np.max(4 * J * bonds / T))
    assert weights.min() < 1e-40
    np.testing.assert_allclose(probability, weights / weights.sum(), rtol=1e-9)


@pytest.mark.parametrize("point", [(1, 1, 0.1), (-1, 1, 0.1), (1, 3, 0.05), (1, 1, 0.01)])
def test_a_tiny_driven_flux_is_that_of_plain_elimination(point, monkeypatch):
    monkeypatch.setattr(stationary, "DENSE", 30)
    iterated = km.solve_exact(km.KLS(*point), 14, 0.5).flux
    monkeypatch.setattr(stationary, "DENSE", 1000)
    assert 0 < iterated < 1e-8
    assert iterated == pytest.approx(km.solve_exact(km.KLS(*point), 14, 0.5).flux, rel=1e-9, abs=0)


def test_a_solve_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr(stationary, "MAX_CYCLES", 2)
    with pytest.raises(km.ConvergenceError, match="did not converge"):
        km.solve_exact(km.KLS(1, 1, 0.5), 20, 0.5)


def test_frozen_and_absorbing_states_are_announced():
    with pytest.warns(km.PhysicsWarning, match="stationary states.*1 of 2 points"):
        state = km.solve_exact(km.example_model("facilitated-tasep"), 18, [0.4, 2 / 3])
    assert state.flux == pytest.approx([0, 2 / 11])
    with pytest.warns(km.PhysicsWarning, match="absorbing"):
        assert km.solve_exact(km.example_model("contact-process"), 10).density == 0


@pytest.mark.parametrize(
    ("size", "density", "complaint"),
    [
        (3, 0.5, "at least 4"),
        (40, 0.5, "1.38e.11 configurations"),
        (10**30, 0.5, "at most 64 sites"),
        (12, None, "needs a density"),
        (12, [], "empty"),
    ],
)
def test_bad_requests_are_refused(size, density, complaint):
    with pytest.raises(km.InputError, match=complaint):
        km.solve_exact(km.KLS(-1, 3, 0.5), size, density)
