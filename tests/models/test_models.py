"""Rates, rules and the built-in models, against answers worked out separately."""

import contextlib
import itertools
import math
import pickle
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import klsmft as km
from klsmft.models.dynamics import MAX_RULES
from klsmft.models.filling import random_filling
from klsmft.models.model import dynamics_of
from klsmft.models.rates.evaluation import evaluate_log_rates, evaluate_rates
from klsmft.models.rates.expressions import MAX_LENGTH, MAX_NESTING


def rule_rates(model, evaluate=evaluate_rates, xp=np):
    return evaluate([rule.rate for rule in dynamics_of(model).rules], model.parameters, xp)


def rate(formula, **values):
    return float(rule_rates(km.Model({"10 -> 01": formula}, values))[0])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1 + a * b", 7),
        ("b - a - 0.5", 0.5),
        ("12 / a / b", 2),
        ("a ^ b ^ a", 512),
        ("5 + -a ** 2", 1),
        ("a ^ -1 * b", 1.5),
        (
            "exp(-a) + log(b) + sqrt(a) + tanh(b)",
            math.exp(-2) + math.log(3) + 2**0.5 + math.tanh(3),
        ),
        ("min(a, b, 2.5) * max(a, b)", 6),
        ("exp(1) * exp(1 + a)", math.exp(4)),
        (".5e1 + 2. + 1E-1", 7.1),
        (" b  − a×0.5 ÷ a ", 2.5),
        ("exp(-800.5 * (2.5 - a))", math.exp(-400.25)),
        ("exp(400.5 * a - 800.25)", math.exp(0.75)),
        (0.25, 0.25),
        ("log10(a) + log2(b) + ln(a) + abs(a - b)", math.log10(2) + math.log2(3) + math.log(2) + 1),
        ("cosh(b) - sinh(a)", math.cosh(3) - math.sinh(2)),
    ],
)
def test_arithmetic(formula, expected):
    assert rate(formula, a=2, b=3) == pytest.approx(expected, rel=1e-13, abs=0)


NAMES = ["E", "I", "N", "S", "P", "c", "t", "beta", "lambda", "inflow", "ε", "pi", "exp", "self"]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_is_just_a_parameter(name):
    model = km.Model({"10 -> 01": f"2 * {name} * exp(-{name})"}, {name: 1})
    model = model.replace(**{name: 0.5})
    assert rule_rates(model) == pytest.approx(math.exp(-0.5))


@pytest.mark.parametrize(
    ("rules", "complaint"),
    [
        ({"10 -> 01": "qq"}, "unknown parameter 'qq': did you mean 'q'"),
        ({"10 -> 01": "exq(q)"}, "unknown function 'exq': did you mean 'exp'"),
        ({"10 -> 01": "2q"}, r"write a product with \*"),
        ({"10 -> 01": "0,5"}, "decimals with a point"),
        ({"10 -> 01": "(q"}, "ends where"),
        ({"10 -> 01": ""}, "ends where"),
        ({"10 -> 01": "log(q, 2)"}, "one argument"),
        ({"10 -> 01": "min(q)"}, "two arguments"),
        ({"10 -> 01": "q.real"}, "unexpected '.'"),
        ({"10 -> 01": "__import__('os')"}, "unknown function"),
        ({"10 -> 01": "1 - 2 * q"}, "negative, -1 at q = 1"),
        ({"10 -> 01": -1}, "negative"),
        ({"10 -> 01": "log(q - 2)"}, "undefined at q = 1"),
        ({"10 -> 01": "1 / (q - 1)"}, "inf at q = 1"),
        ({"10 -> 01": "sqrt(-1)"}, "not a finite real"),
        ({"10 -> 01": "1 / 0"}, "not a finite real"),
        ({"10 -> 01": math.nan}, "finite"),
        ({"10 -> 01": True}, "a number or a formula"),
        ({"10 -> 01": {"rat": "q"}}, "did you mean 'rate'"),
        ({"10 -> 01": "9^9^9^9"}, "beyond 1e308"),
        ({"10 -> 01": "q * exp(exp(exp(20)))"}, "beyond 1e308"),
        ({"10 -> 01": "(9 * q)^99999999999"}, "beyond 1e308"),
        ({"10 -> 010": "q"}, "differ in length"),
        ({"10/0 -> 01/0": "q"}, "differ in length"),
        ({"10 01": "q"}, "-> between"),
        ({"1o -> o1": "q"}, "contains 'o'"),
        ({"10 -> 10": "q"}, "changes nothing"),
        ({"1* -> 01": "q"}, "both sides"),
        ({"110 -> 001": "q"}, "which particle moves.*displacement = 1"),
        ({"10 -> 02": "q"}, r"which particle moves.*displacement = \[1, 0\]"),
        ({"10 -> 01": {"rate": "q", "displacement": 0.5}}, "whole number"),
        ({"10 -> 01": "q", "*10 → *01": "q"}, "repeats '10 -> 01'"),
    ],
)
def test_a_fault_is_reported_with_its_rule(rules, complaint):
    with pytest.raises(km.InputError, match=complaint) as caught:
        km.Model(rules, {"q": 1})
    assert f"rule {list(rules)[-1]!r}" in str(caught.value)


@pytest.mark.parametrize("opening", ["(", "tanh(", "log(2 + ", "1 / (1 + ", "min(1, "])
def test_nesting_works_up_to_its_limit(opening):
    formula = opening * MAX_NESTING + "a" + ")" * MAX_NESTING
    expected = eval(formula, {"a": 0.5, "tanh": math.tanh, "log": math.log})
    assert rate(formula, a=0.5) == pytest.approx(expected)
    with pytest.raises(km.TooLargeError, match=f"more than {MAX_NESTING} deep"):
        rate(f"({formula})", a=0.5)


def test_size_limits():
    assert rate("1".ljust(MAX_LENGTH)) == 1
    for rules in (
        {"10 -> 01": "1".ljust(MAX_LENGTH + 1)},
        {f"1{'*' * 11}0 -> 0{'*' * 11}1": 1},
        {f"{k:011b}0 -> {k:011b}1": 1 for k in range(MAX_RULES + 1)},
    ):
        with pytest.raises(km.TooLargeError):
            km.Model(rules)


TOKENS = ["a", "0", "2", "1e300", "0.5", *"+-*/^(),", "exp(", "log(", "sqrt(", "tanh(", "min("]
FORMULAS = st.recursive(
    st.sampled_from(["a", "2", "0.5"]),
    lambda part: st.builds(
        str.format,
        st.sampled_from(
            ["{} + {}", "({}) * {}", "{} / ({})", "min({}, {})", "tanh({})", "sqrt({})"]
        ),
        part,
        part,
    ),
    max_leaves=6,
)


def test_any_text_gives_a_valid_rate_or_an_input_error():
    random, values = np.random.default_rng(0), []
    for _ in range(400):
        formula = " ".join(random.choice(TOKENS, random.integers(6)))
        with contextlib.suppress(km.InputError):
            values.append(rate(formula + ")" * (formula.count("(") - formula.count(")")), a=0.5))
    assert 20 < len(values) < 200 and all(0 <= value < math.inf for value in values)


def test_masked_values_are_refused():
    with pytest.raises(km.InputError, match="masked entries"):
        km.PerSite(np.ma.masked_greater([1.0, 9, 2], 5))


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(FORMULAS)
def test_a_sound_formula_has_the_value_that_python_gives_it(formula):
    expected = eval(formula, {"a": 0.5, "tanh": math.tanh, "sqrt": math.sqrt})
    assert rate(formula, a=0.5) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "rule", ["12 -> 03", "30 -> 21", "11 -> 02", "20 -> 11", "13 -> 22", "|12 -> |03"]
)
def test_a_change_of_species_that_may_hide_a_hop_is_warned_of(rule):
    others = {"1 -> 2": 1, "2 -> 3": 1}
    with pytest.warns(km.PhysicsWarning, match="counted as no motion"):
        km.Model({rule: 1} | others)
    with warnings.catch_warnings(action="error"):
        km.Model({rule: {"rate": 1, "displacement": 0}, "12 -> 00": 1, "11 -> 22": 1} | others)


@pytest.mark.parametrize(
    ("rule", "displacement"),
    [
        ("10 -> 01", (1,)),
        ("01 -> 10", (-1,)),
        ("1**0 -> 0**1", (3,)),
        ("110 -> 011", (2,)),
        ("1001 -> 0110", (0,)),
        ("10 -> 11", (0,)),
        ("11 -> 00", (0,)),
        ("12 -> 21", (1, -1)),
        ("12 -> 01", (1, 0)),
        ("1 -> 2", (0, 0)),
        ("1/0 -> 0/1", (0,)),
        ("1*/*0 -> 0*/*1", (1,)),
    ],
)
def test_displacement_is_worked_out(rule, displacement):
    assert dynamics_of(km.Model({rule: 1})).rules[0].displacement == displacement


def test_a_stated_displacement_sets_the_flux():
    model = km.Model({"110 -> 001": {"rate": "q", "displacement": 2}})
    assert str(km.derive(model, 1).flux) == "2*P(110)*q"


@pytest.mark.parametrize(
    ("rules", "conserved"),
    [
        (["10 -> 01"], ((1,),)),
        (["10 -> 01", "1 -> 0"], ()),
        (["10 -> 01", "12 -> 21"], ((1, 0), (0, 1))),
        (["10 -> 01", "1 -> 2"], ((1, 1),)),
        (["11 -> 20"], ((1, 2),)),
        (["12 -> 00"], ((-1, 1),)),
        (["10 -> 01", "2 -> 0"], ((1, 0),)),
    ],
)
def test_conserved_densities(rules, conserved):
    assert km.Model(dict.fromkeys(rules, 1)).conserved == conserved


def energy(lattice, J):
    pairs = sum((lattice * np.roll(lattice, 1, axis)).sum() for axis in range(lattice.ndim))
    return -4 * J * pairs


ACCEPTANCE = {
    "metropolis": lambda x: min(1, math.exp(-x)),
    "glauber": lambda x: 1 / (1 + math.exp(x)),
}


@pytest.mark.parametrize("acceptance", ACCEPTANCE)
@pytest.mark.parametrize("dim", [1, 2])
def test_kls_rates_follow_from_the_energy(dim, acceptance):
    J, E, T = -0.7, 1.3, 2.1
    model = km.KLS(J, E, T, dim=dim, acceptance=acceptance)
    rules = dynamics_of(model).rules
    assert len(rules) == {1: 2 * 2**2, 2: 4 * 2**6}[dim]  # every hop in every neighbourhood
    rng = np.random.default_rng(0)
    for rule, found in zip(rules, rule_rates(model), strict=True):
        before = rng.integers(0, 2, (7,) * dim)
        for site, state in rule.pattern:
            before[site[:dim]] = state
        after = before.copy()
        for site, state in rule.changes:
            after[site[:dim]] = state
        target, source = (site for site, _ in sorted(rule.changes, key=lambda c: -c[1]))
        assert math.dist(source, target) == 1
        assert rule.displacement == (target[0] - source[0],)
        cost = energy(after, J) - energy(before, J) - E * (target[0] - source[0])
        assert found == pytest.approx(ACCEPTANCE[acceptance](cost / T), rel=1e-13)


@pytest.mark.parametrize("acceptance", ACCEPTANCE)
@pytest.mark.parametrize(
    ("limit", "near"),
    [
        *(((J, E, 0), (J, E, 1e-3)) for J, E in itertools.product((-1, 0, 1), (0, 3, 4, -5))),
        ((1, math.inf, 1), (1, 1e4, 1)),
        ((1, -math.inf, 0), (1, -1e4, 1e-3)),
        ((1, 3, math.inf), (1, 3, 1e15)),
    ],
)
def test_limits_of_temperature_and_field(limit, near, acceptance):
    at, close = (rule_rates(km.KLS(*values, acceptance=acceptance)) for values in (limit, near))
    assert at == pytest.approx(close, abs=1e-13)


def test_a_term_without_temperature_survives_its_limits():
    assert rate("exp(mu - E / T)", mu=1, E=0, T=0) == pytest.approx(math.e)
    assert rate("exp(mu - E / T)", mu=1, E=2, T=math.inf) == pytest.approx(math.e)
    assert rate("exp(mu + E / T - 4 * J / T)", mu=1, E=4, J=1, T=0) == pytest.approx(math.e)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("2^a", 8),
        ("10^(-a / 3)", 0.1),
        ("1 / (1 + 2^a)", 1 / 9),
        ("min(1, 0.5^a) * exp(a)", math.exp(3) / 8),
        ("2^exp(-a) + exp(a)", 2 ** math.exp(-3) + math.exp(3)),
    ],
)
def test_a_number_can_be_raised_to_a_parameter(formula, expected):
    model = km.Model({"10 -> 01": formula}, {"a": 3})
    assert rule_rates(model) == pytest.approx([expected])
    assert rule_rates(model, evaluate_log_rates) == pytest.approx([math.log(expected)])


def test_logarithms_and_derivatives_survive_underflow():
    assert rule_rates(km.KLS(1, 3, 0.001), evaluate_log_rates).min() == pytest.approx(-7000)
    for T in (0.0, 0.001):
        total = lambda m: rule_rates(m, xp=jax.numpy).sum()  # noqa: E731
        assert jax.tree.leaves(jax.grad(total)(km.KLS(1, 3, T))) == [0, 0, 0]


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: km.KLS(T=-1), r"T must lie in \[0, inf\], got -1"),
        (lambda: km.KLS(T=1).replace(T=[1, -2]), "got -2"),
        (lambda: km.KLS(J=math.inf), "J must be finite"),
        (lambda: km.KLS(E=math.nan), "NaN"),
        (lambda: km.KLS(E="3"), "real number"),
        (lambda: km.KLS(E=1j), "real number"),
        (lambda: km.KLS(1, math.inf, math.inf), "undefined at E = inf, T = inf"),
        (lambda: km.KLS(J=[1, 2], E=[1, 2, 3]), "do not broadcast"),
        (lambda: km.KLS(dim=3), "1 or 2"),
        (lambda: km.KLS(acceptance="Glauber"), "did you mean 'glauber'"),
        (lambda: km.KLS().replace(e=1), "did you mean 'E'"),
        (lambda: km.NagelSchreckenberg(1.5), r"p must lie in \[0, 1\]"),
        (lambda: km.Model({}), "at least one rule"),
        (lambda: km.Model({"30 -> 03": 1}), "state 3 but not 2"),
        (lambda: km.Model({"10 -> 01": 1}, {"2x": 1}), "cannot name a parameter"),
        (lambda: km.Model({"1/0 -> 0/1": 1}, dim=1), "dim must be 2"),
        (lambda: km.Model({"10 -> 01": 2}, update="parallel"), "a probability"),
        (lambda: km.Model({"10 -> 01": 1, "01 -> 10": 1}, update="parallel"), "same site at once"),
    ],
)
def test_bad_models_are_refused(build, complaint):
    with pytest.raises(km.InputError, match=complaint):
        build()


def test_a_model_is_an_immutable_value():
    fields = np.array([1.0, 2.0])
    model = km.KLS(-1, fields, 0.5)
    fields[0] = 9
    assert model == km.KLS(-1, [1, 2], 0.5) == pickle.loads(pickle.dumps(model))
    assert model != model.replace(T=1)
    with pytest.raises(AttributeError, match="immutable"):
        model.name = "other"
    assert jax.tree.map(lambda value: 2 * value, model) == km.KLS(-2, [2, 4], 1)
    curved = km.Model({"10 -> 01": "tanh(a)"})
    assert pickle.loads(pickle.dumps(curved)) == curved


def test_fillings():
    two = km.example_model("two-species")
    assert random_filling(km.TASEP(), [0.25, 1]).tolist() == [[0.75, 0.25], [0, 1]]
    assert random_filling(two, {2: 0.5, 1: 0.25}).tolist() == [0.25, 0.25, 0.5]
    assert random_filling(km.example_model("contact-process"), None).tolist() == [0.5, 0.5]
    for model, density, complaint in [
        (km.TASEP(), 30, "did you mean 0.30"),
        (km.TASEP(), None, "needs a density"),
        (two, 0.5, "a density for each"),
        (two, (0.6, 0.6), "add up to 1.2"),
    ]:
        with pytest.raises(km.InputError, match=complaint):
            random_filling(model, density)


def test_one_number_is_the_displacement_of_the_species_that_leaves():
    def moved(rule, displacement):
        model = km.Model({rule: {"rate": 1, "displacement": displacement}, "2 -> 1": 1})
        return model.rules[rule]["displacement"]

    assert moved("10 -> 02", 1) == (1, 0) and moved("02 -> 10", -1) == (0, -1)
    assert moved("12 -> 00", 0) == (0, 0)
    with pytest.raises(km.InputError, match="for each of the 2 species"):
        moved("12 -> 21", 1)


def test_a_list_of_rules_is_called_a_list():
    with pytest.raises(km.InputError, match=r"must be a dict .* got a list"):
        km.Model(["10 -> 01"])


@pytest.mark.filterwarnings("error")
def test_a_death_that_could_be_a_hop_is_warned_of():
    with pytest.warns(km.PhysicsWarning, match='"displacement": 1'):
        km.Model({"11 -> 01": 1})
    with pytest.warns(km.PhysicsWarning, match='"displacement": -1'):
        km.Model({"11 -> 10": 1, "10 -> 11": 1, "01 -> 10": 1})
    km.Model({"11 -> 10": 1, "10 -> 11": 1})
    km.Model({"11 -> 01": {"rate": 1, "displacement": 0}, "1/1 -> 0/1": 1})


def test_a_schedule_may_repeat_an_infinite_first_value_at_its_period():
    field = km.Schedule({0: np.inf, 5: 0, 10: np.inf}, period=10)
    assert field([0, 5, 10, 15]).tolist() == [np.inf, 0, np.inf, 0]
