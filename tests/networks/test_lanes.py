"""Lanes, against published numbers, a single chain, and a master equation written out by hand."""

import jax
import numpy as np
import pytest
import sympy
from random_networks import random_lanes, scores

import klsmft as km

OPEN = {"|0 -> |1": "alpha", "10 -> 01": "q", "1| -> 0|": "beta"}
SYMMETRIC = km.Model(OPEN | {"1/0 <-> 0/1": 0.2}, {"alpha": 0.3, "q": 1, "beta": 0.8}, lanes=2)
BIASED = km.Model(OPEN | {"1/0 <-> 0/1": [0.5, 0.1]}, {"alpha": 0.6, "q": 1, "beta": 0.4}, lanes=2)
KNOWN = [
    (SYMMETRIC, 0.2103945442, [0.2872320939] * 2),
    (BIASED, 0.2278138136, [0.4492184625, 0.7288490550]),
]


@pytest.mark.parametrize(("model", "flux", "densities"), KNOWN)
@pytest.mark.parametrize("method", ["exact", pytest.param("theory", marks=pytest.mark.slow)])
def test_two_lanes_of_six_sites(model, flux, densities, method):
    state = km.solve_exact(model, 6) if method == "exact" else km.solve(model, 6, size=6)
    assert float(state.flux) == pytest.approx(flux, abs=1e-10)
    assert np.asarray(state.lane_density) == pytest.approx(densities, abs=1e-10)
    assert state.density_profile.shape == (6, 2) and state.flux_profile.shape == (5, 2)


@pytest.mark.parametrize("engine", ["bitwise", "events"])
@pytest.mark.parametrize(("model", "flux", "densities"), KNOWN)
def test_the_simulator_gives_them_too(model, flux, densities, engine):
    run = km.simulate(model, 6, engine=engine, sweeps=5000)
    assert abs(run.flux.value - flux) < 4 * run.flux.error < 2e-3
    assert (abs(run.lane_density.value - densities) < 4 * run.lane_density.error).all()
    assert run.configurations.shape == (64, 6, 2)


@pytest.mark.parametrize("lanes", [1, 3])
def test_lanes_that_never_meet_are_chains(lanes):
    values = {"alpha": 0.4, "q": km.PerSite([1, 0.5, 2, 1]), "beta": 0.7}
    chain, model = km.Model(OPEN, values), km.Model(OPEN, values, lanes=lanes)
    for solve in (km.solve_exact, lambda x: km.solve(x, 2), lambda x: km.evolve(x, 2, times=3.0)):
        alone, found = solve(chain), solve(model)
        assert float(found.flux) == pytest.approx(float(alone.flux), abs=1e-7)
        assert np.allclose(found.density_profile.T, alone.density_profile, atol=1e-7)


def test_each_closed_lane_keeps_its_own_particles():
    model = km.Model({"10 -> 01 on lane 0": 1, "01 -> 10 on lane 1": 0.5}, lanes=2)
    expected = np.array([1, -0.5]) * 2 * 3 / (5 * 4)
    assert km.solve_exact(model, 5, 0.4).lane_flux == pytest.approx(expected)
    run = km.simulate(model, 5, 0.4, sweeps=1000, engine="events")
    assert (run.configurations.sum(1) == 2).all()
    assert (abs(run.lane_flux.value - expected) < 4 * run.lane_flux.error).all()
    endless = km.solve(model, 2, initial="1010/1000")
    assert np.asarray(endless.lane_flux) == pytest.approx([0.25, -0.5 * 0.1875], abs=1e-7)


@pytest.mark.parametrize("seed", [0, 1, 3, 5, 10, 14, 15])
def test_random_rules_against_their_master_equation(seed):
    case = random_lanes(seed)
    densities, fluxes = case.at_time(None)
    states = [km.solve_exact(case.model, case.size, case.density)]
    if case.density is None and case.sites <= 8:
        states.append(km.solve(case.model, case.size, size=case.size))
        early = km.evolve(case.model, case.size, size=case.size, times=1.5)
        assert np.ravel(early.density_profile) == pytest.approx(case.at_time(1.5)[0], abs=1e-6)
    for state in states:
        assert np.ravel(state.density_profile) == pytest.approx(densities, abs=1e-9)
        assert np.ravel(state.flux_profile) == pytest.approx(fluxes, abs=1e-9)
        assert float(state.flux) == pytest.approx(fluxes.mean(), abs=1e-9)
    engine = "bitwise" if seed < 2 else "events"
    assert abs(scores(case, engine=engine, sweeps=2000)).max() < 4.5


def test_ways_to_write_the_same_lanes():
    rows = {
        "10/** -> 01/**": "a",
        "**/10 -> **/01": "b",
        "|0/* -> |1/*": 0.3,
        "*|/1| -> *|/0|": 0.6,
    }
    clauses = {"10 -> 01": "q", "|0 -> |1 on lane 0": 0.3, "1| -> 0| on 1": 0.6}
    change = {"1/0 -> 0/1": 0.4}
    first = km.solve_exact(km.Model(rows | change, {"a": 1, "b": 0.5}, lanes=2), 3)
    second = km.solve_exact(km.Model(clauses | change, {"q": {0: 1, 1: 0.5}}, lanes=2), 3)
    assert first.density_profile == pytest.approx(second.density_profile)
    by_lane = km.Model({"10 -> 01": 1, "1/0 <-> 0/1": "w"}, {"w": {0: 0.3, 1: 0.1}}, lanes=2)
    down, up = km.solve(by_lane, 1, 0.5).lane_density
    assert 0.3 * down * (1 - up) == pytest.approx(0.1 * up * (1 - down))


def test_patterns_and_derivatives_at_the_full_cluster():
    model = BIASED.replace(q=km.PerSite([1, 0.6, 0.8]))
    exact, theory = km.solve_exact(model, 3), km.solve(model, 3)
    run = km.simulate(model, sweeps=2000, engine="events")
    for pattern, at in (("1/1", None), ("10", 1), ("*1/0*", [0, 1]), ("*/1", -1)):
        expected = exact.probability(pattern, at)
        assert np.allclose(theory.probability(pattern, at), expected)
        found = run.probability(pattern, at)
        assert np.all(abs(found.value - expected) < 4 * found.error)
    assert exact.probability("*/1", -1) == pytest.approx(exact.density_profile[2, 1])
    found, expected = km.sensitivity(model, 3), exact.sensitivity()
    for name in model.parameters:
        assert np.allclose(found.parameters[name], expected.parameters[name], atol=1e-6)
    assert float(found.control.sum() + found.end_control.sum()) == pytest.approx(1)
    slope = jax.grad(lambda x: km.solve(model.replace(beta=x), 3).lane_flux.mean())(0.4)
    assert float(slope) == pytest.approx(expected.parameters["beta"], abs=1e-6)
    assert np.allclose(
        km.frequency_response(model, 3, "q", 1e-7), expected.parameters["q"], atol=1e-5
    )


def test_a_traffic_light_on_one_lane():
    light = km.Schedule({0: 1, 2: 0}, period=4)
    model = km.Model(BIASED.rules, {"alpha": 0.6, "q": 1, "beta": {0: light, 1: 0.3}}, lanes=2)
    exact = km.solve_exact(model, 3)
    assert np.allclose(km.solve(model, 3, size=3).density_profile, exact.density_profile, atol=1e-7)
    run = km.simulate(model, 3, sweeps=2000)
    assert (abs(run.lane_flux.value - exact.lane_flux) < 4 * run.lane_flux.error).all()


def test_the_printed_equations_are_those_that_are_solved():
    model = km.Model(BIASED.rules | {"11/0* -> 01/1*": 0.7}, BIASED.parameters, lanes=2)
    closed, state = km.close(km.derive(model, 2, size=4)), km.solve(model, 2, size=4)
    values = {x: state.probability(*key) for x, key in zip(closed.unknowns, closed, strict=True)}
    values = {symbol: sympy.Float(float(value)) for symbol, value in values.items()}
    assert max(abs(equation.rhs.xreplace(values)) for equation in closed.values()) < 1e-12
    assert float(closed.flux.xreplace(values)) == pytest.approx(float(state.flux))
    assert "F[i,1] = P_i(**/10)" in km.derive(model, 1, size=6).text()


def test_narrow_entrances_break_the_symmetry_and_it_says_so():
    rules = {"10 -> 01 on lane 0": 1, "01 -> 10 on lane 1": 1}
    rules |= {"|0/0 -> |1/0": 0.6, "0/0| -> 0/1|": 0.6, "1| -> 0| on 0": 0.1, "|1 -> |0 on 1": 0.1}
    state = km.solve(km.Model(rules, lanes=2), 1, size=20, initial="1/0")
    assert state.lane_density[0] > 0.8 and state.lane_density[1] < 0.2


def test_a_sweep_has_an_axis_for_the_lanes(tmp_path):
    settings = {"size": 4, "sweeps": 1000, "engine": "events"}
    found = km.sweep(BIASED, [1, 4], parameters={"beta": [0.4, 0.9]}, simulate=settings)
    assert found.density_profile.dims == ("n", "beta", "site", "lane")
    exact = km.solve_exact(BIASED.replace(beta=0.9), 4)
    assert found.lane_flux.sel(n=4, beta=0.9).values == pytest.approx(exact.lane_flux)
    assert np.allclose(found.simulated_density_profile[1], exact.density_profile, atol=0.02)
    km.save_sweep(found, tmp_path / "a.nc")
    km.save_sweep(found, tmp_path / "a.csv")
    assert km.load_sweep(tmp_path / "a.nc").identical(found)
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 5


@pytest.mark.parametrize(
    ("rules", "options", "words"),
    [
        ({"1/0/0 -> 0/0/1": 1}, {}, "3 rows, and there are only 2 lanes"),
        ({"10 -> 01 on lane 2": 1}, {}, "not on lane 2"),
        ({"10 -> 01 on A": 1}, {}, "on lane 0"),
        ({"1/0 <-> 0/1 on lane 0": 1}, {}, "different lanes"),
        ({"10 -> 01": "q"}, {"parameters": {"q": {0: 1}}}, "q_1"),
        ({"10 -> 01": "q"}, {"parameters": {"q": {0: 1, 2: 1}}}, "unknown lane"),
        ({"10 -> 01": 1}, {"lanes": 0}, "at least 1"),
        ({"10 -> 01": 1}, {"lanes": 33}, "limit is 32"),
        ({"10 -> 01": 1}, {"width": 2}, "not lanes="),
        ({"10 -> 01": 1}, {"dim": 2}, "leave it out"),
        ({"10 -> 01": 1}, {"lattice": "square"}, "not both"),
    ],
)
def test_bad_lanes(rules, options, words):
    with pytest.raises(km.InputError, match=words):
        km.Model(rules, **{"lanes": 2} | options)


def test_sizes_beyond_the_limits():
    with pytest.raises(km.TooLargeError, match="2 lanes"):
        km.solve(BIASED, 7, size=10)
    with pytest.raises(km.TooLargeError, match="100,000 sites"):
        km.solve(BIASED, 1, size=60_000)


@pytest.mark.parametrize(("lanes", "n"), [(2, 1), (3, 2)])
def test_the_slope_of_the_flux_in_the_density(lanes, n):
    """F = ρ (1 - ρ) in each lane."""
    model = km.Model({"10 -> 01": 1, "1/0 <-> 0/1": 0.2}, lanes=lanes)
    assert float(km.flux_gradient(model, n, 0.3).density) == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("written", "images"),
    [
        ("|0 -> |1 on lane 0", ["|0 -> |1 on lane 2"]),
        ("|0 -> |1 on lanes 0, 1", ["|0 -> |1 on lane 2"]),
        ("1/0 -> 0/1 on lane 0", ["0/1 -> 1/0 on lane 2"]),
        ("1/1 -> 0/0 on lane 0", ["1/1 -> 0/0 on lane 1"]),
    ],
)
def test_a_mirror_image_is_on_the_mirrored_lanes(written, images):
    rules = {"0 -> 1": 0.1, "10 -> 01": 1, "1| -> 0|": 0.5, written: 0.3}
    mirrored = km.Model(rules, lanes=3, symmetry="mirror-across")
    by_hand = km.Model(rules | dict.fromkeys(images, 0.3), lanes=3)
    found, expected = (km.solve_exact(x, size=2).density_profile for x in (mirrored, by_hand))
    assert found == pytest.approx(expected) and found == pytest.approx(found[:, ::-1])
