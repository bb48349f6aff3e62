"""Closures of the user's own, against the built-in one and against answers derived by hand."""

from math import prod

import jax
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

import klsmft as km

KLS = km.KLS(J=[-1, 1, -1, -1], E=[3, 1, 3, 1], T=0.5)
C = np.array([0.3, 0.5, 0, 0.999])


def markov(n):
    def product(pattern, P):
        starts = range(len(pattern) - n + 1)
        overlaps = prod(P(pattern[i : i + n - 1]) for i in starts[1:])
        return prod(P(pattern[i : i + n]) for i in starts) / overlaps

    return product


def split(pattern, P):
    """The first two sites are correlated, and no others."""
    return P(pattern[:2]) * prod(map(P, pattern[2:]))


def cumulants(pattern, P):
    """Only neighbours have a connected correlation. It has differences in it."""
    alone = [P(site) for site in pattern]
    connected = [P(pattern[i : i + 2]) - alone[i] * alone[i + 1] for i in range(len(pattern) - 1)]
    others = [prod(alone[:i] + alone[i + 2 :]) for i in range(len(connected))]
    return prod(alone) + sum(a * b for a, b in zip(connected, others, strict=True))


# Hops at 1 + e when pushed from behind: dP(11)/dt = P(101) + e P(1101) - (1 + e) P(110).
PUSHED = km.Model({"10 -> 01": 1, "110 -> 101": "e"})


@pytest.mark.parametrize("n", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 7))])
def test_the_markov_product_gives_the_built_in_flux_and_gradient(n):
    own, built_in = (km.flux_gradient(KLS, n, C, closure=f) for f in (markov(n), None))
    assert_allclose(own.flux, built_in.flux, rtol=1e-9)
    assert_allclose(own.density, built_in.density, rtol=1e-9, atol=1e-12)
    for name in "JET":
        assert_allclose(own.parameters[name], built_in.parameters[name], rtol=1e-9, atol=1e-14)


@pytest.mark.slow
def test_the_markov_product_gives_the_built_in_equations_and_observables():
    exact = km.derive(km.KLS(), 3)
    assert km.close(exact, closure=markov(3)).latex() == km.close(exact).latex()
    model = km.example_model("two-species")
    own, built_in = (km.solve(model, 2, (0.2, 0.3), closure=f) for f in (markov(2), None))
    for read in (
        lambda state: state.species_flux,
        lambda state: state.probability("1*20"),
        lambda state: state.gap_distribution(6),
        lambda state: state.pair_correlation(4),
    ):
        assert_allclose(read(own), read(built_in), rtol=1e-10, atol=1e-15)


@pytest.mark.slow
def test_another_closure_has_its_own_answer():
    """With a = P(10), `split` turns P(10)'s exact equation into

    da/dt = (1 + e)(c - a)(1 - c) - a c - e (c - a)(1 - c) c,  and F = a + e (c - a)(1 - c).
    """
    e, c = 2.0, 0.3
    loss = (1 - c) * (1 + e - e * c)
    a = c * loss / (c + loss)
    state = km.solve(PUSHED.replace(e=e), 2, c, closure=split)
    assert state.probability("10") == pytest.approx(a, rel=1e-12)
    assert state.flux == pytest.approx(a + e * (c - a) * (1 - c), rel=1e-12)
    assert state.probability("1001") == pytest.approx(a * (1 - c) * c, rel=1e-12)
    assert abs(state.flux / km.solve(PUSHED.replace(e=e), 2, c).flux - 1) > 0.01

    times = np.array([0, 0.2, 1])
    course = km.evolve(PUSHED.replace(e=e), 2, c, times=times, closure=split)
    expected = a + (c * (1 - c) - a) * np.exp(-(c + loss) * times)
    assert_allclose(course.probability("10"), expected, rtol=1e-8)


@pytest.mark.rounding
@pytest.mark.slow
def test_a_closure_with_differences_and_its_derivatives():
    """With g = P(11) - c² and h = 1 - c, `cumulants` gives P(101) = c²h - 2cg, P(110) = c²h +
    (h - c)g and P(1101) = c³h + c(h - 2c)g, and so g = -e c²h² / (1 + e (h² - c + 2c²))."""

    def by_hand(x):
        e, c, h = x[0], x[1], 1 - x[1]
        g = -e * c**2 * h**2 / (1 + e * (h**2 - c + 2 * c**2))
        return c * h - g + e * (c**2 * h + (h - c) * g)

    def flux(x):
        return km.solve(PUSHED.replace(e=x[0]), 2, x[1], closure=cumulants).flux

    def with_derivatives(f):
        return jax.jit(lambda x: (f(x), jax.grad(f)(x), jax.hessian(f)(x)))

    found, expected = with_derivatives(flux), with_derivatives(by_hand)
    for point in np.array([[2.0, 0.3], [0.5, 0.5]]):
        for a, b in zip(found(point), expected(point), strict=True):
            assert_allclose(a, b, rtol=1e-10, atol=1e-12)

    point = np.array([0.0, 0.6])  # the differences vanish, and so does a rate
    (*first, second), (*right, _) = found(point), expected(point)
    assert_allclose(np.hstack(first), np.hstack(right), rtol=1e-10)
    assert np.isnan(second[0, 0])


@pytest.mark.slow
@pytest.mark.rounding
def test_differences_below_the_line_and_functions():
    def roundabout(pattern, P):
        inner = prod(1 - P("10"[int(site)]) for site in pattern[1:-1])
        pairs = prod(P(pattern[i : i + 2]) for i in range(len(pattern) - 1))
        return sympy.Min(1, sympy.exp(sympy.log(pairs))) * 0.25 / inner + 0.75 * pairs / inner

    model = km.KLS(J=-1, E=3, T=0.5)
    found = km.flux_gradient(model, 2, [0.3, 1e-12], closure=roundabout, on_failure="mark")
    assert found.flux[0] == pytest.approx(0.18167452482, abs=1e-11)
    assert_allclose(found.density[0], km.flux_gradient(model, 2, 0.3).density, rtol=1e-10)
    assert not found.converged[1]  # 1 - P(0) keeps only four digits there


@pytest.mark.slow
def test_a_root_that_repels_is_no_answer():
    """The TASEP's da/dt = P(110) - P(101) is here a - c(1 - c), which runs away from its root."""

    def backwards(pattern, P):
        return P("10") if pattern == "110" else P("1") * P("0")

    with pytest.raises(km.ConvergenceError):
        km.solve(km.TASEP(1), 2, 0.3, closure=backwards)


def test_a_function_that_has_changed_is_not_taken_for_its_old_self():
    scale = 1.0

    def scaled(pattern, P):
        return scale * prod(map(P, pattern))

    for scale in (1.0, 0.5):
        assert km.solve(km.TASEP(1), 1, 0.3, closure=scaled).flux == pytest.approx(0.21 * scale)


def test_it_prints(compiles):
    closed = km.close(km.derive(PUSHED, 2), closure=split)
    a, (c,), e = *closed.unknowns, closed.densities, sympy.Symbol("e")
    assert sympy.expand(closed["10"].rhs - (c - a) * (1 - c) * (1 + e - e * c) + a * c) == 0
    assert r"F ={}& P_{2}(1,0) + e\,(1 - c)\,(c - P_{2}(1,0))" in closed.latex()

    def rooted(pattern, P):
        return sympy.sqrt(sympy.Max(0, cumulants(pattern, P)) * split(pattern, P)) / sympy.pi

    cases = [(PUSHED, 2, split), (km.KLS(), 3, cumulants), (PUSHED, 2, rooted)]
    compiles(*(km.close(km.derive(m, n), closure=f).latex(standalone=True) for m, n, f in cases))


@pytest.mark.parametrize(
    ("closure", "complaint"),
    [
        (lambda s, P: P(s), r"P\(100\) is not closed: the 2-cluster has no value for P\(100\)"),
        (lambda s, P: P(s[0] + "*" + s[2]) * P(s[1]), r"no value for P\(1\*0\)"),
        (lambda s, P: sympy.Symbol("x") * P("1"), "no value for x"),
        (lambda s, P: None, "must be a SymPy expression or a number, got None"),
        (lambda s, P: "P('1')", "must be a SymPy expression"),
        (lambda s, P: P("1") / 0, "not a finite real number"),
        (lambda s, P: float("nan"), "not a finite real number"),
        (lambda s, P: sympy.sin(P("1")), "uses sin"),
        (lambda s, P: P("2"), "state 2"),
        ("pairs", "must be a function"),
    ],
)
def test_what_is_not_closed_is_refused(closure, complaint):
    with pytest.raises(km.InputError, match=complaint):
        km.close(km.derive(km.TASEP(), 2), closure=closure)
    with pytest.raises(km.InputError, match=complaint):
        km.solve(km.TASEP(1), 2, 0.5, closure=closure)


def test_limits():
    with pytest.raises(km.InputError, match="one-dimensional"):
        km.solve(km.KLS(1, 1, 9, dim=2), 2, 0.5, closure=split)
    with pytest.raises(km.TooLargeError, match="1024"):
        km.solve(km.TASEP(1), 11, 0.5, closure=split)
    state = km.solve(PUSHED.replace(e=2), 2, 0.3, closure=split)
    with pytest.raises(km.TooLargeError, match="wildcards"):
        state.pair_correlation(40)
    with pytest.raises(km.InputError, match="no structure factor"):
        state.structure_factor(0.1)
