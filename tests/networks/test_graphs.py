"""Networks, against published numbers, a chain, and a master equation written out by hand."""

import warnings

import jax
import networkx as nx
import numpy as np
import pytest
import sympy
from random_networks import random_graph, scores

import klsmft as km
from klsmft.theory.sparse import graph_equations, root
from klsmft.theory.sparse.systems import system_of

OPEN = {"|0 -> |1": 0.4, "10 -> 01": 1, "1| -> 0|": 0.9}
EDGES = [(0, 1), (1, 2), (2, 6), (3, 4), (4, 5), (5, 6), (6, 7), (7, 8), (8, 9)]
MERGE = km.Model(OPEN, lattice=km.Lattice.from_graph(EDGES))


def figure_eight(sites):
    """Two loops through one site, which a particle leaves for either with the chance 1/2."""
    edges = [(0, k, {"q": 0.5, "n": 0}) for k in (1, 2)]
    edges += [(k, 0, {"q": 1, "n": sites}) for k in (1, 2)]
    return km.Model({"10 -> 01": "q"}, lattice=km.Lattice.from_graph(edges, sites="n"))


@pytest.mark.slow
def test_a_merge():
    exact = km.solve_exact(MERGE)
    assert exact.frequency("1| -> 0|") == pytest.approx(0.3394465648, abs=1e-10)
    assert exact.density_profile[6] == pytest.approx(0.7680779198, abs=1e-10)
    for engine in ("bitwise", "events"):
        run = km.simulate(MERGE, engine=engine)
        for found, expected in (
            (run.road_flux[8], 0.3394465648),
            (run.density_profile[6], 0.76807792),
        ):
            assert abs(found.value - expected) < 4 * found.error < 6e-3
    errors = [abs(km.solve(MERGE, n).road_flux[8] / 0.3394465648 - 1) for n in (1, 2, 3, 4)]
    assert errors == sorted(errors, reverse=True) and errors[1] < 0.02 and errors[3] < 0.002


def test_profiles_follow_the_order_of_networkx():
    graph = nx.DiGraph(EDGES[::-1])
    found, own = (
        km.solve_exact(km.Model(OPEN, lattice=km.Lattice.from_graph(graph))),
        km.solve_exact(MERGE),
    )
    assert found.density_profile == pytest.approx(own.density_profile[list(graph.nodes)])
    assert found.flux_profile == pytest.approx(
        own.flux_profile[list(map(EDGES.index, graph.edges))]
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 3, 5, 7])
def test_a_path_is_a_chain(n):
    rules = OPEN | {"10 -> 01": "q", "20 -> 02": 0.5, "1 <-> 2": [0.3, 0.6], "01 -> 10": 0.1}
    q = [1, 0.4, 2, 1, 0.7, 1.5]
    path = km.Lattice.from_graph((k, k + 1, {"q": x}) for k, x in enumerate(q))
    rules = rules if n < 5 else {text: x for text, x in rules.items() if "2" not in text}
    models = km.Model(rules, lattice=path), km.Model(rules, {"q": km.PerSite([*q, 1])})
    for solve in (lambda x: km.solve(x, n), lambda x: km.evolve(x, n, times=[1, 4], initial="10")):
        found, expected = map(solve, models)
        assert np.allclose(found.species_profile, expected.species_profile, atol=1e-7)
        assert np.allclose(found.flux_profile, expected.flux_profile, atol=1e-7)
        assert np.allclose(found.probability("10", 2), expected.probability("10", 2), atol=1e-7)


@pytest.mark.parametrize("n", [2, 4])
def test_a_cycle_is_a_ring(n):
    q = [1, 0.4, 2, 1, 0.7, 1.5]
    cycle = km.Lattice.from_graph((k, (k + 1) % 6, x) for k, x in enumerate(q))
    found = km.solve(km.Model({"10 -> 01": "weight"}, lattice=cycle), n, 0.4)
    assert np.allclose(
        found.density_profile, km.solve(km.TASEP(km.PerSite(q)), n, 0.4).density_profile
    )


@pytest.mark.slow
def test_pairs_on_a_torus_are_those_of_the_square_lattice():
    rules = {"10 -> 11": 0.8, "1 -> 0": 1, "10 -> 01": 0.3}
    torus = km.Lattice.from_graph(nx.grid_2d_graph(4, 4, periodic=True))
    found, expected = (km.solve(km.Model(rules, lattice=x), 2, 0.5) for x in (torus, "square"))
    assert float(found.density) == pytest.approx(float(expected.density), abs=1e-7)
    assert float(found.probability("11")) == pytest.approx(
        float(expected.probability("11")), abs=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 14))
def test_random_rules_against_their_master_equation(seed):
    case = random_graph(seed)
    exact, (densities, fluxes) = km.solve_exact(case.model, None, case.density), case.at_time(None)
    assert exact.density_profile == pytest.approx(densities, abs=1e-9)
    assert exact.flux_profile == pytest.approx(fluxes, abs=1e-9)
    engine = "bitwise" if seed < 4 else "events"
    assert abs(scores(case, engine=engine, sweeps=2000, seed=seed)).max() < 4.5
    # From one configuration, pairs are exact to first order in time.
    early = km.evolve(case.model, 2, times=0.01, initial=case.start)
    assert np.allclose(early.flux_profile, case.at_time(0.01)[1], atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "n"), [(2, 1), (3, 2), (7, 2), (9, 3), (0, 3), (22, 3)])
def test_the_printed_equations_are_those_that_are_solved(seed, n):
    case = random_graph(seed)
    closed, state = km.close(km.derive(case.model, n)), km.solve(case.model, n, case.density)
    layout, tables = state._problem.layout, np.asarray(state._solution.tables)[0]
    sites, states = layout.cells

    def chance(text, own):
        """Every table that holds these sites must agree on it."""
        shown = [((sites == x) & (states == int(s))).any(1) for x, s in zip(own, text, strict=True)]
        sums = np.add.reduceat(tables * np.all(shown, axis=0), layout.starts[:-1])
        found = sums[layout.cover.holders(own)]
        assert np.ptp(found) < 1e-8
        return sympy.Float(found[0])

    values = {x: chance(*key) for x, key in zip(closed.unknowns, closed, strict=True)}
    assert max(abs(equation.rhs.xreplace(values)) for equation in closed.values()) < 1e-8
    assert float(closed.flux.xreplace(values)) == pytest.approx(float(state.flux), abs=1e-9)


def test_clusters_that_meet_round_a_loop_are_not_written_as_if_they_agreed():
    square = km.Model({"10 -> 01": 1}, lattice=km.Lattice.from_graph(nx.cycle_graph(4)))
    with pytest.raises(km.InputError, match="short loop"):
        km.close(km.derive(square, 3))


def test_the_exact_equation_of_a_junction():
    equations = km.derive(MERGE, 1)
    assert str(equations["1", (6,)].rhs) == "P_{2,6}(10) + P_{5,6}(10) - P_{6,7}(10)"
    assert r"P_{2,6}(1,0)" in equations.latex()
    named = km.Model(OPEN, lattice=km.Lattice.from_graph([(r"\input{x}", "50%")]))
    assert r"\input" not in km.derive(named, 2).latex()


def test_the_sensitivity_finds_the_slow_road():
    edges = [("in", "a", 1.0), ("a", "b", 0.3), ("b", "out", 1.0), ("b", "side", 1.0)]
    lattice = km.Lattice.from_graph(edges, sites=20)
    model = km.Model(OPEN | {"10 -> 01": "weight"}, lattice=lattice)
    found = km.sensitivity(model, 3, of="1| -> 0|")
    assert found.road_control[1] > 0.99
    assert float(found.road_control.sum() + found.end_control.sum()) == pytest.approx(1)
    slower = np.asarray(model.parameters["weight"]) < 1

    def outflow(factor):
        rates = km.PerSite(model.parameters["weight"].values * factor**slower)
        return km.solve(model.replace(weight=rates), 3).frequency("1| -> 0|")

    change = np.log(outflow(1.0001) / outflow(1 / 1.0001)) / np.log(1.0001**2)
    assert float(found.road_control[1]) == pytest.approx(change, abs=1e-6)
    assert float(jax.grad(outflow)(1.0) / found.value) == pytest.approx(change, abs=1e-6)


@pytest.mark.filterwarnings("ignore:the chain holds a shock")
def test_a_figure_eight_has_a_plateau_which_its_junction_controls():
    model, densities = figure_eight(100), np.array([0.2, 0.45, 0.5, 0.55])
    flux = np.asarray(km.solve(model, 2, densities).road_flux[:, 2])
    assert flux[0] == pytest.approx(0.16, abs=2e-3) and np.ptp(flux[1:]) < 1e-6
    assert flux[2] == pytest.approx(0.2271, abs=1e-4)
    run = km.simulate(model, density=densities, sweeps=3000, warmup=3000).road_flux[:, 2]
    assert np.ptp(run.value[1:]) < 2e-3 and 0.225 < run.value[2] < 0.24
    assert (
        km.sensitivity(model, 2, 0.5).junction_control[0]
        > 0.4
        > 10 * abs(km.sensitivity(model, 2, 0.1).junction_control[0])
    )


def test_rates_from_nodes_and_edges_in_every_method():
    graph = nx.DiGraph([("a", "x", {"q": 1}), ("b", "x", {"q": 0.5}), ("x", "z", {"q": 2})])
    nx.set_node_attributes(graph, {"a": 0.2, "b": 0.7}, "alpha")
    rules = {"|0 -> |1": "alpha", "10 -> 01": "q * s", "1| -> 0|": "s"}
    model = km.Model(rules, {"s": 1}, lattice=km.Lattice.from_graph(graph))
    found, expected = km.sensitivity(model, 3), km.solve_exact(model).sensitivity()
    assert found.parameters["q"].shape == (3,) and found.parameters["alpha"].shape == (4,)
    for name in model.parameters:  # the junction with its neighbours is the whole graph
        assert np.allclose(found.parameters[name], expected.parameters[name], atol=1e-6)
    assert km.solve(model, 3).closure_error.flux == 0
    driven = model.replace(s=km.Schedule({0: 1, 1: 0.2}, period=3))
    exact, run = km.solve_exact(driven), km.simulate(driven, sweeps=2000).flux_profile
    assert np.allclose(km.solve(driven, 3).flux_profile, exact.flux_profile, atol=1e-7)
    assert (abs(run.value - exact.flux_profile) < 4 * run.error).all()
    swept = km.sweep(model, [2, 3], parameters={"s": [1, 2]}, gradients=True)
    assert swept.flux_profile.dims[-1] == swept.bond_dflux_dq.dims[-1] == "bond"
    assert np.allclose(swept.site_dflux_dalpha[1, 0], expected.parameters["alpha"], atol=1e-6)


def test_particles_that_pile_up_in_dead_ends():
    model = km.Model({"10 -> 01": 1}, lattice=km.Lattice.from_graph([(0, 1), (1, 2), (1, 3)]))
    with pytest.warns(km.PhysicsWarning, match="stationary states"):
        assert km.solve_exact(model, density=0.25).density_profile == pytest.approx(
            [0, 0, 0.5, 0.5]
        )
    with pytest.warns(km.StartWarning):
        assert np.allclose(km.solve(model, 3, 0.25).density_profile, [0, 0, 0.5, 0.5], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "lanes", "attachment", "merge", "ring"])
def test_a_shock_does_not_cross_the_lattice_site_by_site(kind, monkeypatch):
    jammed, hops = OPEN | {"1| -> 0|": 0.2}, km.PerSite([0.3] + [1] * 1999)
    model, size, density, middle = {
        "chain": (km.Model(jammed), 2000, None, 0.8),
        "lanes": (km.Model(jammed | {"1/0 <-> 0/1": 0.1}, lanes=2), 2000, None, 0.8),
        "attachment": (km.Model(jammed | {"0 <-> 1": [2e-4, 1e-4]}), 2000, None, None),
        "merge": (
            km.Model(OPEN, lattice=km.Lattice.from_graph(EDGES, sites=300)),
            None,
            None,
            None,
        ),
        "ring": (km.TASEP(hops), None, 0.45, None),
    }[kind]
    made, step = [], root.ImplicitStep
    monkeypatch.setattr(root, "ImplicitStep", lambda *given: made.append(0) or step(*given))
    with warnings.catch_warnings(action="ignore"):
        state = km.solve(model, 2, density, size=size)
    assert len(made) < 300
    if middle:
        assert np.allclose(state.density_profile[1000], middle, atol=1e-3)
    if kind == "ring":
        assert np.ptp(state.flux_profile) < 1e-12 and float(state.density) == pytest.approx(0.45)


def test_a_wide_network_is_solved_by_blocks_with_the_same_result(monkeypatch):
    graph = nx.random_regular_graph(3, 200, seed=1).to_directed()
    for k, edge in enumerate(graph.edges):
        graph.edges[edge]["q"] = 1 + np.sin(k) / 2
    model, found = km.Model({"10 -> 01": "q"}, lattice=km.Lattice.from_graph(graph)), []
    for narrow in (10, 1000):
        monkeypatch.setattr(graph_equations, "_NARROW", narrow)
        system_of.cache_clear()
        found.append(km.sensitivity(model, 2, 0.3, of="10 -> 01"))
        assert (system_of(km.solve(model, 2, 0.3)._problem.layout).blocks is None) == (narrow > 10)
    assert np.allclose(found[0].control, found[1].control, 0, 1e-9)
    assert float(found[0].density) == pytest.approx(float(found[1].density))


def test_a_plane_network_is_eliminated_in_a_better_order_with_the_same_result(monkeypatch):
    graph = nx.grid_2d_graph(14, 14, periodic=True).to_directed()
    for k, edge in enumerate(graph.edges):
        graph.edges[edge]["q"] = 1 + np.sin(k) / 2
    model, found = km.Model({"10 -> 01": "q"}, lattice=km.Lattice.from_graph(graph)), []
    for narrow in (100, 1000):
        monkeypatch.setattr(graph_equations, "_NARROW", narrow)
        system_of.cache_clear()
        state = km.solve(model, 2, 0.3)
        equations = system_of(layout := state._problem.layout)
        step = root.ImplicitStep(equations, layout.random(np.array([0.7, 0.3]))[0], np.ones(784))
        found.append((state.density_profile, step._solver._lu.nnz))
    assert np.allclose(found[0][0], found[1][0], 0, 1e-10)
    assert found[0][1] < 0.7 * found[1][1]


def test_a_model_file_holds_the_network(tmp_path):
    graph = nx.MultiGraph([((0, 0), "é", {"q": 2, "n": 3}), ((0, 0), "é", {"q": 1, "n": 0})])
    rules = {"10 -> 01": "q", "0 <-> 1 on (0, 0)": [0.2, "k"]}
    model = km.Model(rules, {"k": 1}, lattice=km.Lattice.from_graph(graph, sites="n"))
    for each in (model, model.replace(q=3), model.replace(q=km.PerSite([1, 2, 3, 4, 5]))):
        km.save_model(each, tmp_path / "m.toml")
        with warnings.catch_warnings(action="error"):
            again = km.load_model(tmp_path / "m.toml")
        assert again == each and again.lattice.nodes == ((0, 0), "é")
    assert again.lattice.road("é", (0, 0)).tolist() == [1, 4, 3, 2, 0]


def test_a_checkpoint_knows_its_network(tmp_path):
    other = km.Model(OPEN, lattice=km.Lattice.from_graph([*EDGES[:2], (2, 7), *EDGES[3:]]))
    settings = {"times": [1], "engine": "events", "checkpoint": tmp_path / "run.npz"}
    assert km.simulate(MERGE, **settings).flux.value == km.simulate(MERGE, **settings).flux.value
    with pytest.raises(km.InputError, match="rules"):
        km.simulate(other, **settings)


@pytest.mark.parametrize(
    ("edges", "options", "words"),
    [
        ([(0, 1), (1, 1)], {}, "from 1 to 1 leads from a node to itself"),
        ([(0, 1), (0, 1)], {}, "listed twice"),
        ([(0, 1), (1, 0)], {"directed": False}, "listed twice"),
        ([], {}, "no edge"),
        ([(0,)], {}, "an edge is"),
        ({0: [1]}, {}, "list of its edges"),
        ([(0, 1)], {"sites": "length"}, "from 0 to 1: it has no attribute length"),
        ([(0, 1)], {"sites": 2.5}, "whole number"),
        ([(0, 1)], {"sites": 10**12}, "limit is 200,000"),
        ([(0, 1)], {"nodes": [0]}, "not among the nodes"),
        (nx.path_graph(3), {"directed": True}, "to_directed"),
    ],
)
def test_bad_graphs(edges, options, words):
    with pytest.raises(km.InputError, match=words):
        km.Lattice.from_graph(edges, **options)


@pytest.mark.parametrize(
    ("rules", "edges", "words"),
    [
        ({"10 -> 01": "q"}, [(0, 1, {"q": 1}), (1, 2)], "edge from 1 to 2 has no attribute q"),
        ({"10 -> 01": "q"}, [(0, 1, {"q": "1,5"})], "must be a finite number"),
        ({"10 -> 01": "q"}, [(0, 1, {"q": -1})], "negative"),
        ({"10 -> 01": "q", "1| -> 0|": "q"}, [(0, 1, {"q": 1})], "two names"),
        ({"110 -> 101": 1}, [(0, 1)], "one site or the two"),
        ({"10 -> 01": "neighbours(0)"}, [(0, 1)], "cannot count"),
        ({"|0 -> |1": 1}, [(0, 1), (1, 0)], "no edge enters"),
        ({"|0 -> |1 on 1": 1}, [(0, 1)], "an edge enters node 1"),
        ({"0 -> 1 on C": 1}, [("A", "B")], "unknown node"),
    ],
)
def test_bad_rules(rules, edges, words):
    with pytest.raises(km.InputError, match=words):
        km.Model(rules, lattice=km.Lattice.from_graph(edges))


def test_a_graph_in_pieces_takes_no_density():
    model = km.Model({"10 -> 01": 1}, lattice=km.Lattice.from_graph([(0, 0), (1, 1)], sites=2))
    for call in (km.solve_exact, km.simulate, lambda x, **given: km.solve(x, 2, **given)):
        with pytest.raises(km.InputError, match="in 2 pieces"):
            call(model, density=0.5)
    found = km.solve(model, 1, initial=[1, 1, 0, 0, 1, 0])
    assert np.asarray(found.road_density) == pytest.approx([1 / 3, 2 / 3], abs=1e-7)


@pytest.mark.parametrize("n", [1, 2, 4])
def test_the_slope_of_the_flux_on_a_loop(n):
    loop = km.Model({"10 -> 01": 1}, lattice=km.Lattice.from_graph([(0, 0)], sites=9))
    assert float(km.flux_gradient(loop, n, 0.3).density) == pytest.approx(0.4)


def test_clusters_that_are_only_pairs_are_not_compared_with_themselves():
    rules = {"0 -> 1 on 0": 1, "1 -> 0 on 2": 1, "10 -> 01": 1}
    triangle = km.Model(rules, lattice=km.Lattice.from_graph([(0, 1), (1, 2), (2, 0)]))
    state = km.solve(triangle, 3)
    assert state.closure_error.flux > abs(state.flux - km.solve_exact(triangle).flux) / 2


def test_attributes_may_be_numpy_numbers():
    edges = [(0, 1, {"q": np.float32(0.5)}), (1, 0, {"q": np.int8(2)})]
    model = km.Model({"10 -> 01": "q"}, lattice=km.Lattice.from_graph(edges))
    assert np.asarray(model.parameters["q"]).tolist() == [0.5, 2]
