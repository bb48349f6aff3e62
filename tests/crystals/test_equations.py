"""The equations of a crystal, as they are printed."""

import re
import subprocess

import numpy as np
import pytest
import sympy
from random_crystals import BruteForce, draw

import klsmft as km
from klsmft.lattices.patterns import read_sites

HONEYCOMB = km.KLS(-0.4, 0.8, 1.5, lattice="honeycomb", energies={"B": 0.5})


def chance(text, brute, chances):
    """That of what a symbol's name says, read with nothing but the master equation's own bonds."""

    def index(name):
        ((site, _),) = read_sites(f"{name}=0")
        cell = np.array(site[: len(brute.case.size)]) % brute.case.size
        return brute.sites.index((*cell, site[-1]))

    def count(state, names):
        own = list(map(index, names.split("|")))
        near = brute.states[:, [j for i, j, _ in brute.bonds if i == own[0] and j not in own]]
        return (near == int(state) if state else near > 0).sum(1)

    holds = np.ones(len(chances), bool)
    for part in text.replace(";", "").split():
        left, value = part.split("=")
        terms = re.findall(r"(-?)n(\d?)\((.*?)\)", left)
        found = sum((-1 if sign else 1) * count(*rest) for sign, *rest in terms)
        holds &= (found if terms else brute.states[:, index(left)]) == int(value)
    return chances @ holds


@pytest.mark.parametrize("seed", [0, 3, 9, 12, 15])
def test_the_exact_equations_hold_in_the_full_master_equation(seed):
    brute = BruteForce(case := draw(seed))
    chances, equations = brute.at(0.5), km.derive(case.model, 1)

    def value(expression):
        symbols = expression.free_symbols
        return float(expression.xreplace({p: chance(p.text, brute, chances) for p in symbols}))

    for text, equation in equations.items():
        expected = chance(text, brute, brute.generator @ chances)
        assert value(equation.rhs) == pytest.approx(expected, abs=1e-10)
    assert value(equations.flux) == pytest.approx(brute.quantities(chances)[0], abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2])
def test_the_closed_equations_vanish_at_the_steady_state(n):
    closed, state = km.close(km.derive(HONEYCOMB, n)), km.solve(HONEYCOMB, n, 0.4)
    root = {unknown: float(state.probability(unknown.text)) for unknown in closed.unknowns}
    values = root | {closed.densities[0]: 0.4}
    assert len(closed) == 1 + 3 * (n - 1)
    for equation in closed.values():
        assert abs(equation.rhs.xreplace(values)) < 1e-12
    assert closed.flux.xreplace(values) == pytest.approx(float(state.flux), rel=1e-10)
    exec(closed.python(), names := {})
    changes, flux = names["closed_equations"](list(root.values()), 0.4)
    np.testing.assert_allclose([*changes, flux], [*0 * changes, state.flux], atol=1e-12)


def test_a_simple_model_is_written_out():
    model = km.Model({"0 -> 1 on A": "a", "1 -> 0 on B": "b", "10 -> 01": "q"}, lattice="honeycomb")
    closed = km.close(km.derive(model, 1))
    (x, y), (a, b, q) = closed.unknowns, sympy.symbols("a b q")
    assert sympy.expand(closed["1 on A"].rhs - (a * (1 - x) + 3 * q * (y - x))) == 0
    assert sympy.expand(closed["b=1"].rhs - (-b * y + 3 * q * (x - y))) == 0


@pytest.mark.slow
@pytest.mark.parametrize(("lattice", "n"), [("honeycomb", 2), ("triangular", "loops"), ("fcc", 1)])
def test_the_latex_compiles_and_fits_the_page(lattice, n, tmp_path):
    exact = km.derive(km.KLS(lattice=lattice), n)
    for equations in (exact, km.close(exact)):
        (tmp_path / "page.tex").write_text(equations.latex(standalone=True, named_rates=True))
        command = ["pdflatex", "-interaction=nonstopmode", "page.tex"]
        log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
        assert b"Overfull" not in log
