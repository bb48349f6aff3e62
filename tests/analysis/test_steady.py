"""Steady states of KLS at the paper's cluster sizes, against closed forms and separate programs."""

import subprocess
import sys

import jax
import mpmath
import numpy as np
import pytest
import sympy
from kls_points import FLUXES, POINTS, solve_at
from numpy.testing import assert_allclose

import klsmft as km

C = np.linspace(0.02, 0.98, 49)


@pytest.mark.rounding
@pytest.mark.parametrize("n", [1, 2, 4])
def test_reference_fluxes(n):
    flux = solve_at(n, *POINTS.T).flux
    assert_allclose(flux[:6], FLUXES[n][:6], atol=6e-12, rtol=0)
    assert flux[6] == pytest.approx(FLUXES[n][6], abs=6e-12)


def test_three_sites_add_nothing_to_two():
    assert_allclose(solve_at(3, *POINTS.T).flux, FLUXES[2], atol=6e-12, rtol=0)


def test_forward_backward_asymmetry_appears_at_four_sites():
    pair, four = (solve_at(n, -1, 3, 0.5, 0.5) for n in (2, 4))
    assert_allclose([pair.probability(p) for p in ("1100", "0011")], 0.01690857, atol=6e-9)
    assert_allclose(
        [four.probability(p) for p in ("1100", "0011")], [[0.02151136], [0.01363399]], atol=6e-9
    )


@pytest.mark.parametrize("acceptance", ["metropolis", "glauber"])
@pytest.mark.parametrize("J", [-1.0, 0.6])
def test_pair_probability_and_gaps(J, acceptance):
    """eq-19 in its general form eq-19a and eq-19b, then eq-dh5 and eq-dh6."""
    E, T = 3.0, 0.8

    def w(x):
        return min(1, np.exp(-x / T)) if acceptance == "metropolis" else 1 / (1 + np.exp(x / T))

    kappa = 2 * (1 - (w(-4 * J - E) + w(-4 * J + E)) / (w(4 * J - E) + w(4 * J + E)))
    a = (1 - np.sqrt(1 - 2 * C * (1 - C) * kappa)) / kappa
    state = km.solve(km.KLS(J=J, E=E, T=T, acceptance=acceptance), 2, density=C)
    assert_allclose(state.probability("10"), a, rtol=1e-11)
    if acceptance == "metropolis":
        B = -(w(E + 4 * J) + w(4 * J - E))
        A = -B - w(E - 4 * J) - w(-E - 4 * J)
        eq_19 = (-B - np.sqrt(B**2 + 4 * A * B * C * (1 - C))) / (2 * A)
        assert_allclose(state.probability("01"), eq_19, rtol=1e-10)
    gaps = [1 - a / C] + [a**2 / (C * (1 - C)) * (1 - a / (1 - C)) ** j for j in range(5)]
    assert_allclose(state.gap_distribution(6), np.transpose(gaps), rtol=1e-8)


def test_eq_dh2():
    gaps = km.solve(km.KLS(J=-1, E=3, T=0.5), 1, density=C).gap_distribution(8)
    assert_allclose(gaps, C[:, None] * (1 - C[:, None]) ** np.arange(8), rtol=1e-12)


@pytest.mark.rounding
@pytest.mark.parametrize("n", [1, 2, 4])
def test_every_point_of_the_papers_figures_converges(n):
    J, E = np.array([-1, 1])[:, None, None], np.array([1, 2, 3, 4, 100])[:, None]
    by_density = solve_at(n, J, E, 0.5, C)
    assert by_density.converged.all()
    assert_allclose(by_density.flux.reshape(2, 5, -1)[:, -1], [C * (1 - C)] * 2, rtol=1e-12)
    for c in (0.25, 0.5):
        assert solve_at(n, J, E, np.geomspace(0.02, 20, 49), c).converged.all()


@pytest.mark.rounding
def test_zero_temperature():
    """eq-22 to eq-26: below, on and above E = 4|J|."""
    s = C * (1 - C)
    less = np.minimum(C, 1 - C)
    expected = [
        less * (1 - 2 * less) / (1 - less),
        (2 * (2 * s - 1) + 2 * np.sqrt(1 - 2 * s) * (1 - s)) / s,
        s,
        0 * s,
        (2 * s + 1 - np.sqrt(1 + 4 * s)) / (2 * s),
        s,
    ]
    J, E = np.array([-1, 1])[:, None, None], np.array([3.99, 4, 4.01])[:, None]
    assert_allclose(solve_at(2, J, E, 0, C).flux, np.ravel(expected), atol=1e-12, rtol=0)


@pytest.mark.rounding
@pytest.mark.parametrize("n", [2, 4, 6])
@pytest.mark.slow
def test_random_points_and_symmetries(n):
    rng, count = np.random.default_rng(n), 100
    J, E, c = rng.uniform(-2, 2, count), rng.uniform(-10, 10, count), rng.random(count)
    T = np.exp(rng.uniform(np.log(0.1), np.log(100), count))
    flux = solve_at(n, J, [E, E, -E], T, [c, 1 - c, c]).flux.reshape(3, -1)
    assert_allclose(flux[1], flux[0], rtol=1e-9)
    assert_allclose(flux[2], -flux[0], rtol=1e-9)

    # Without a field: the Ising chain, whose pairs obey P(00) P(11) = e^{4J/T} P(01) P(10).
    state = solve_at(n, J, 0, T, c)
    p00, p01, p11 = (state.probability(p) for p in ("00", "01", "11"))
    assert_allclose(np.log(p00 * p11 / p01**2), 4 * J / T, atol=1e-9)
    assert_allclose(state.probability("0110"), p01**2 * p11 / c**2, rtol=1e-9)
    assert (abs(state.flux) <= 1e-12 * state.forward_flux).all()


@pytest.mark.rounding
@pytest.mark.parametrize("point", [(2, 1, 0.1, 0.4), (1, 0.05, 0.04, 0.5), (-2, 3, 0.1, 0.5)])
def test_tiny_fluxes_have_all_their_digits(point):
    """Against the closed SymPy equations solved with 200 digits. A small residual proves nothing
    here: the balance that sets the number of domain walls is 1e-17 of the largest terms."""
    model = km.KLS()
    closed, state = km.close(km.derive(model, 4)), solve_at(4, *point)
    symbols = [*model.symbols.values(), *closed.densities]
    values = {s: sympy.Rational(str(x)) for s, x in zip(symbols, point, strict=True)}
    sides = [eq.rhs.xreplace(values) for eq in closed.values()] + [closed.flux.xreplace(values)]
    evaluate = sympy.lambdify(closed.unknowns, sides, "mpmath", cse=True)
    with mpmath.workdps(200):
        # The unknowns nearly cancel in the rarest patterns, so they are added up from those.
        words = [f"{i:04b}" for i in range(16)]
        rare = sorted(words, key=lambda word: float(state.probability(word)[0]))
        forms = sympy.Matrix([closed.probability(word).xreplace(values) for word in rare])
        rows = list(forms.jacobian(closed.unknowns).T.rref()[1])
        known = [forms[i] - sympy.Rational(float(state.probability(rare[i])[0])) for i in rows]
        (start,) = sympy.linsolve(known, closed.unknowns)
        start = [mpmath.mpf(x.p) / x.q for x in start]
        root = mpmath.findroot(lambda *x: evaluate(*x)[:-1], start, tol=1e-180, maxsteps=40)
        expected = float(evaluate(*root)[-1])
    assert 0 < expected < 1e-10
    assert state.flux[0] == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.rounding
@pytest.mark.parametrize("n", [1, 2, 4, 6])
def test_the_edges_of_the_domain(n):
    inf, free = np.inf, 1 - np.exp(-6)
    cases = [
        (1, 3, 0.5, 0, 0),
        (-1, 3, 0.5, 1, 0),
        (0, 3, 0.5, 0.3, 0.21 * free),
        (0, 3, 0.5, 1e-6, 1e-6 * (1 - 1e-6) * free),
        (0, -3, 0.5, 1 - 1e-6, -1e-6 * (1 - 1e-6) * free),
        (1, inf, 0.5, 0.3, 0.21),
        (-1, -inf, 0, 0.3, -0.21),
        (1, 3, inf, 0.3, 0),
        (1, 5, 1e-300, 0.3, 0.21),
        (1, 0, 0, 0.3, 0),
        (-1, 0, 0, 0.3, 0),
    ]
    *point, expected = np.transpose(cases)
    assert_allclose(solve_at(n, *point).flux, expected, rtol=1e-9, atol=1e-15 * 0.3)
    # A lone particle does not feel the interaction; a lone hole neither.
    dilute = solve_at(n, [[-1], [0.25]], 3, 0.5, [1e-6, 1 - 1e-6]).flux
    assert_allclose(dilute, 1e-6 * free, rtol=1e-4)
    assert (solve_at(n, 1, 3, 0.5, [0, 1]).flux == 0).all()


def test_observables_agree_with_each_other():
    state = km.solve(km.KLS(J=-1, E=3, T=0.5), 4, density=0.3)
    gaps, correlation = state.gap_distribution(200), state.pair_correlation(200)
    assert gaps.sum() == pytest.approx(1)
    assert gaps @ np.arange(200) == pytest.approx(0.7 / 0.3)
    assert gaps[11] == pytest.approx(state.probability("1" + "0" * 11 + "1") / 0.3)
    assert correlation[0] == pytest.approx(0.21)
    assert correlation[2] == pytest.approx(state.probability("1*1") - 0.09)
    assert correlation[9] == pytest.approx(state.probability("1********1") - 0.09)
    k = np.array([0, 1, np.pi])
    by_sum = 2 * np.cos(np.outer(k, np.arange(200))) @ correlation - 0.21
    assert_allclose(state.structure_factor(k), by_sum, rtol=1e-9)
    assert state.flux == pytest.approx(state.forward_flux - state.reverse_flux)


@pytest.mark.rounding
def test_compressibility_of_the_ising_chain():
    J = np.array([-1, 0, 0.5, 3])
    assert_allclose(solve_at(2, J, 0, 1, 0.5).compressibility, np.exp(2 * J) / 4, rtol=1e-9)
    with pytest.raises(km.ConvergenceError, match="reach too far"):
        _ = solve_at(2, 1, 0, 0, 0.5).compressibility


@pytest.mark.slow
def test_extrema():
    peak = 1 - np.sqrt(0.5)  # of c(1 - 2c)/(1 - c)
    found = km.flux_extrema(km.KLS(J=-1, E=3, T=0), 2)
    assert [x.kind for x in found] == ["maximum", "minimum", "maximum"]
    assert_allclose([x.density for x in found], [peak, 0.5, 1 - peak], atol=1e-9)
    assert_allclose([x.flux for x in found], np.array([1, 0, 1]) * (3 - np.sqrt(8)), atol=1e-9)
    assert km.flux_extrema(km.KLS(J=-1, E=0, T=1), 2) == []


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((km.KLS(1, 1, 1), 2, 30), r"\[0, 1\], got 30: did you mean 0.30"),
        ((km.KLS(1, 1, 1), 2, np.nan), "NaN"),
        ((km.KLS(1, 1, 1), 2, None), "needs a density"),
        ((km.KLS(1, 1, 1), 0, 0.5), "at least 1, got 0"),
        ((km.KLS(1, 1, 1), 40, 0.5), "TB; the limit"),
        ((km.KLS(1, 1, 1), 1000, 0.5), "the limit"),
        ((km.KLS(1, 1, 1), 20, np.zeros(10**6)), "GB|TB"),
        ((km.KLS(J=1, T=1), 2, 0.5), "needs a value for E"),
        ((km.KLS([1, 2], 1, 1), 2, [0.1, 0.2, 0.3]), "broadcast"),
        (("KLS", 2, 0.5), "expected a model"),
    ],
)
def test_bad_input(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        km.solve(*arguments)


@pytest.mark.slow
def test_float64_whatever_was_imported_first():
    program = (
        "import {}; import numpy as np; "
        "f = lambda q: klsmft.solve(klsmft.TASEP(q), 1, density=0.1).flux; "
        "g = jax.jit(jax.grad(f))(1.0); "
        "assert g.dtype == f(np.float32(1)).dtype == 'float64' and abs(g - 0.09) < 1e-16"
    )
    for order in ("jax, klsmft", "klsmft, jax"):
        subprocess.run([sys.executable, "-c", program.format(order)], check=True, env={})
    with jax.enable_x64(False), pytest.raises(ValueError, match="64-bit"):
        km.solve(km.TASEP(1), 1, density=0.5)


def test_a_failed_solve_raises_and_names_the_point():
    close_call = km.Model({"10 -> 01": 1, "0 -> 1": "exp(-a/T)", "1 -> 0": "exp(-1/T)"})
    with pytest.raises(km.ConvergenceError, match=r"1-cluster.* a = 1.001.*\(1 of 2.*vanish"):
        km.solve(close_call.replace(T=0, a=[1.5, 1.001]), 1)
    critical = km.NagelSchreckenberg(p=0)
    with pytest.raises(Exception, match=r"could not be solved.*singular"):
        jax.jit(lambda c: km.solve(critical, 2, density=c).flux)(0.5).block_until_ready()
