"""Alternatives under parallel update, and traffic, against master equations written out here."""

import itertools
import math
import warnings
from collections import defaultdict

import numpy as np
import pytest

import klsmft as km

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::klsmft.PhysicsWarning")

# Simulated by a C program on 20,000 sites: the densities, the fluxes and their errors.
TABLE = {
    (2, 0.5): (
        [0.1, 0.2, 0.3, 0.6],
        [0.14528, 0.23844, 0.24478, 0.16387],
        [3e-5, 7e-5, 8e-5, 3e-5],
    ),
    (5, 0.25): ([0.05, 0.3], [0.23679, 0.4312], [1e-5, 2e-4]),
}


def random_alternatives(seed):
    """Two left sides, with up to three right sides each, whose chances may add up to just 1."""
    random = np.random.default_rng(seed)
    while True:
        rules = {}
        for _ in range(2):
            left = "".join(random.choice(["0", "1"], random.integers(1, 4)))
            rights = {"".join(random.choice(["0", "1"], len(left))) for _ in range(3)} - {left}
            chances = random.dirichlet(np.ones(len(rights) + random.integers(2)))
            for right, chance in zip(sorted(rights), chances, strict=False):
                rules[f"{left} -> {right}"] = {"rate": float(chance), "displacement": 0}
        try:
            model = km.Model(rules, update="parallel")
        except km.InputError:
            continue
        groups = model._dynamics.alternatives
        if len(set(groups)) == len({text.split()[0] for text in rules}) == 2 < len(rules):
            return model


def one_step(model, state):
    """The chance of each state of a ring after one step."""
    options = defaultdict(list)
    for (text, spec), x in itertools.product(model.rules.items(), range(len(state))):
        old, new = text.split(" -> ")
        if (2 * state)[x:].startswith(old):
            changes = {(x + k) % len(state): s for k, s in enumerate(new) if s != old[k]}
            options[x, old].append((spec["rate"], changes))
    later = defaultdict(float)
    for chosen in itertools.product(
        *([*o, (1 - sum(p for p, _ in o), {})] for o in options.values())
    ):
        changes = {x: s for _, each in chosen for x, s in each.items()}
        later["".join(changes.get(x, s) for x, s in enumerate(state))] += math.prod(
            p for p, _ in chosen
        )
    return later


@slow
@pytest.mark.parametrize("seed", range(8))
def test_random_alternatives(seed):
    model, size, c = random_alternatives(seed), 7, 0.4
    states = ["".join(s) for s in itertools.product("01", repeat=size)]
    step = np.array([[later[b] for b in states] for later in (one_step(model, a) for a in states)])
    filled = np.array([state.count("1") for state in states])
    start, pair = c**filled * (1 - c) ** (size - filled), [s.startswith("10") for s in states]

    # From independent sites, the first step of any cluster is exact.
    for chain in ({}, {"size": 1}):
        course = km.evolve(model, 2, c, times=[1], **chain)
        assert float(course.probability("10")[0]) == pytest.approx(start @ step @ pair, abs=1e-12)
    found = km.simulate(model, size, c, times=[1, 2, 5], replicas=4096).density_series
    exact = [start @ np.linalg.matrix_power(step, t) @ filled / size for t in (1, 2, 5)]
    assert (abs(found.value - exact) < 4.5 * found.error + 1e-12).all() and found.error.max() < 0.01
    forever = step + np.eye(len(step))
    for _ in range(40):
        forever = forever @ forever / (forever @ forever).sum(1, keepdims=True)
    steady = start @ forever
    assert km.solve_exact(model, size, c).density == pytest.approx(steady @ filled / size, abs=1e-8)


def traffic(vmax, p, size, cars):
    """The exact flux of a ring, from the four steps of Nagel and Schreckenberg."""
    gaps = [g for g in itertools.product(range(size), repeat=cars) if sum(g) == size - cars]
    states = list(itertools.product(gaps, itertools.product(range(vmax + 1), repeat=cars)))
    step = np.zeros((len(states),) * 2)
    for k, (gap, speed) in enumerate(states):
        for dawdles in itertools.product((0, 1), repeat=cars):
            v = np.maximum(np.minimum(np.minimum(np.add(speed, 1), vmax), gap) - dawdles, 0)
            later = tuple(gap - v + np.roll(v, -1)), tuple(v)
            step[k, states.index(later)] += p ** sum(dawdles) * (1 - p) ** (cars - sum(dawdles))
    return np.linalg.matrix_power(step, 2**12)[0] @ [sum(v) for _, v in states] / size


@slow
@pytest.mark.parametrize(("vmax", "size", "cars"), [(1, 7, 3), (2, 8, 3), (4, 9, 2)])
def test_a_ring_of_traffic(vmax, size, cars):
    found = km.solve_exact(km.NagelSchreckenberg(0.3, vmax), size, cars / size)
    assert found.flux == pytest.approx(traffic(vmax, 0.3, size, cars))


@slow
@pytest.mark.parametrize(("vmax", "p"), TABLE)
def test_simulated_traffic(vmax, p):
    density, flux, error = TABLE[vmax, p]
    found = km.simulate(
        km.NagelSchreckenberg(p, vmax), 6000, density, warmup=3000, sweeps=2000, replicas=16
    ).flux
    assert (abs(found.value - flux) < 4 * np.hypot(found.error, error)).all()
    assert found.error.max() < 4e-4


@slow
def test_the_errors_of_traffic_match_its_scatter():
    model, exact = km.NagelSchreckenberg(0.3, 2), traffic(2, 0.3, 8, 3)
    runs = [km.simulate(model, 8, 3 / 8, sweeps=1000, seed=seed).flux for seed in range(60)]
    assert 0.75 < np.sqrt(np.mean([((run.value - exact) / run.error) ** 2 for run in runs])) < 1.3


@slow
def test_the_theory_of_traffic_is_within_one_per_cent():
    density, flux, _ = TABLE[2, 0.5]
    found = km.solve(km.NagelSchreckenberg(0.5, 2), 6, density, check_stability=False).flux
    np.testing.assert_allclose(found, flux, rtol=0.01)


@slow
def test_traffic_has_one_density_and_the_slopes_of_its_flux():
    model, c, h = km.NagelSchreckenberg(0.5, 2), [0.1, 0.3], np.array([[-1e-5], [1e-5]])
    with warnings.catch_warnings(action="error"):
        slope = km.flux_gradient(model, 2, c)
    np.testing.assert_allclose(slope.flux, km.solve(model, 2, c, size=1).flux, rtol=1e-8)
    by_c, by_p = km.solve(model, 2, c + h).flux, km.solve(model.replace(p=0.5 + h), 2, c).flux
    np.testing.assert_allclose(slope.density, np.diff(by_c, axis=0)[0] / 2e-5, atol=1e-7)
    np.testing.assert_allclose(slope.parameters["p"], np.diff(by_p, axis=0)[0] / 2e-5, atol=1e-7)
    assert km.sweep(model, 2, c, gradients=True).dflux_ddensity.dims == ("density",)


@slow
def test_traffic_is_fitted():
    c = np.linspace(0, 1, 12)
    flux = 3 * km.solve(km.NagelSchreckenberg(0.3, 3), 1, c, size=1).flux
    found = km.fit(km.NagelSchreckenberg(vmax=3), 1, c, flux, free="p,flux_scale", starts=4)
    assert (found.parameters["p"].value, found.flux_scale) == pytest.approx((0.3, 3), rel=1e-4)


@slow
def test_the_headways_of_alternatives():
    """Cars that change colour, whether they move or not, have the headways of plain ones."""
    hops = {f"{a}0 -> 0{b}": {"rate": 0.375, "displacement": 1} for a in (1, 2) for b in (1, 2)}
    coloured = km.Model(hops | {"10 -> 20": 0.1, "20 -> 10": 0.1}, update="parallel")
    steps = np.arange(1, 6)
    exact = km.time_headways(km.NagelSchreckenberg(0.25), 3, 0.3, times=steps)
    found = km.time_headways(coloured, 3, 0.3, times=steps, check_stability=False)
    np.testing.assert_allclose(found, exact, atol=1e-8)
    measured = km.simulate(coloured, 2000, 0.3, sweeps=500, warmup=1500).time_headways(steps)
    assert (abs(measured.value - exact) < 4 * measured.error).all() and measured.error.max() < 1e-3


@slow
def test_alternatives_on_an_uneven_chain():
    rules = {"|0 -> |1": 0.7, "10 -> 01": "k", "10 -> 00": "(1 - k) / 3", "1| -> 0|": 0.6}
    model = km.Model(rules, {"k": km.PerSite([0.9, 0.4, 0.7, 0.5])}, update="parallel")
    exact, run = (
        km.solve_exact(model).density_profile,
        km.simulate(model, sweeps=1000).density_profile,
    )
    np.testing.assert_allclose(km.solve(model, 4).density_profile, exact, rtol=1e-6)
    assert (abs(run.value - exact) < 4 * run.error).all() and run.error.max() < 0.002


def test_chances_beyond_one_are_refused():
    rules = {"100 -> 010": "a", "100 -> 001": "b"}
    km.Model(rules, {"a": 0.9, "b": 0.1}, update="parallel")
    with pytest.raises(km.InputError, match=r"rule '100 -> 010'.* add up to 1\.1"):
        km.Model(rules, {"a": 0.9, "b": 0.2}, update="parallel")


def test_rules_that_change_different_sites_stay_independent():
    model = km.Model({"0110 -> 0010": 0.9, "0110 -> 0100": 0.8}, update="parallel")
    run = km.simulate(model, 5, initial="01100", times=[1], replicas=4096)
    assert np.mean(~run.configurations.any(-1)) == pytest.approx(0.72, abs=0.03)


def test_an_empty_array_of_chances_is_accepted():
    rules = {"10 -> 01": "p", "10 -> 00": "q"}
    model = km.Model(rules, {"p": np.zeros(0), "q": 0.1}, update="parallel")
    assert model.parameters["p"].shape == (0,)
