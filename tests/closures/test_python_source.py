"""A closed system written out as Python, run in a namespace of its own."""

import math
import subprocess
import sys

import numpy as np
import pytest
import sympy
from scipy.optimize import root

import klsmft as km
from klsmft.closures.python_source import python_source


def exported(model, n):
    closed = km.close(km.derive(model, n))
    namespace = {}
    exec(closed.python(), namespace)
    return closed, namespace["closed_equations"]


def random_filling(closed, *filling):
    return [math.prod(filling[int(state)] for state in pattern) for pattern in closed]


def test_the_root_of_the_exported_function_is_the_known_flux():
    closed, function = exported(km.KLS(), 4)
    values = {"c": 0.3, "J": -1, "E": 3, "T": 0.5}
    state = np.array(random_filling(closed, 0.7, 0.3))
    for _ in range(600):
        state += 0.2 * function(state, **values)[0]
    state = root(lambda x: function(x, **values)[0], state, tol=1e-13).x
    assert function(state, **values)[1] == pytest.approx(0.18106346854, abs=1e-11)


NAMES = (
    "lambda np c sum float unknowns flux changes None P_10 w_1 ε ϵ x² x2 温度 lambda_ E __debug__"
)
AWKWARD = km.Model(
    {
        "10 -> 01": " + ".join(f"{k} * {name}" for k, name in enumerate(NAMES.split(), 1)),
        "011 -> 101": "max(lambda, np, 0.1234567890123) * tanh(c) / sqrt(E) - log(ε)^-3 / 7",
    },
    name='"""\nraise SystemExit # coding: utf-7 \\',
)


@pytest.mark.parametrize(
    ("model", "n"),
    [
        (km.KLS(), 1),
        (km.KLS(acceptance="glauber"), 3),
        (km.KLS(J=-1, T=0.3), 2),
        (km.KLS(J=-1, E=4, T=0), 2),
        (km.NagelSchreckenberg(), 3),
        (km.example_model("two-species"), 2),
        (km.example_model("contact-process"), 3),
        (AWKWARD, 2),
    ],
    ids=lambda value: str(value)[:20].strip('"\n'),
)
def test_the_function_equals_the_equations(model, n):
    closed, function = exported(model, n)
    rng = np.random.default_rng(0)
    free = [model.symbols[name] for name, value in model.parameters.items() if value is None]
    arguments = {symbol: rng.uniform(0.2, 0.4) for symbol in (*closed.densities, *free)}
    unknowns = rng.uniform(0.01, 0.1, len(closed))
    point = arguments | dict(zip(closed.unknowns, unknowns, strict=True))
    point = {symbol: sympy.Float(value) for symbol, value in point.items()}
    changes, flux = function(unknowns, *arguments.values())
    assert changes == pytest.approx([float(e.rhs.xreplace(point)) for e in closed.values()], 1e-12)
    assert flux == pytest.approx(float(closed.flux.xreplace(point)), rel=1e-12)


def test_arrays_broadcast_and_large_exponents_are_quiet():
    _, function = exported(km.KLS(), 2)
    with np.errstate(over="raise"):
        changes, flux = function([[0.1, 0.2, 0.21]], 0.3, 0, [[1000], [-1000]], 1)
    assert changes.shape == (1, 2, 3)
    assert flux == pytest.approx(np.array([[0.1, 0.2, 0.21], [-0.1, -0.2, -0.21]]))


def test_a_sum_of_thousands_of_terms_compiles():
    q = sympy.Symbol("q")
    series = sympy.Add(*(q**k for k in range(3000)))
    namespace = {}
    exec(python_source("Series", km.TASEP(), [], [], [], [], series), namespace)
    assert namespace["closed_equations"]([], 0.5)[1] == pytest.approx(2)


def test_the_file_needs_only_numpy(tmp_path):
    check = "import sys; assert not {'klsmft', 'sympy', 'jax'} & set(sys.modules)"
    path = tmp_path / "equations.py"
    path.write_text(km.close(km.derive(AWKWARD, 2)).python() + check + "; print('ran')", "utf-8")
    assert subprocess.check_output([sys.executable, path], text=True).strip() == "ran"
