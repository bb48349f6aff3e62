"""Short rules stand for just the plain ones that a reader would take them for."""

import itertools
import re
import warnings
from collections import Counter

import numpy as np
import pytest

import klsmft as km
from klsmft.models.model import dynamics_of
from klsmft.models.model_file import model_from_toml, model_to_toml

KLS = {
    "a10b -> a01b": "min(1, exp((E - 4*J*(a - b))/T))",
    "a01b -> a10b": "min(1, exp((4*J*(a - b) - E)/T))",
}
KOB_ANDERSEN = {"*ab*/c10d/*ef* -> *ab*/c01d/*ef*": "(a + c + e <= 2) * (b + d + f <= 2)"}


def test_kls_in_two_rules_is_the_built_in():
    short = km.Model(KLS)
    assert set(dynamics_of(short).rules) == set(dynamics_of(km.KLS()).rules)
    assert dict(km.derive(short, 3)) == dict(km.derive(km.KLS(), 3))


def test_kob_andersen_in_one_rule():
    rules = km.Model(KOB_ANDERSEN, symmetry="rotations").expanded().rules
    assert len(rules) == 4 * 7 * 7 and set(rules.values()) == {"1"}
    assert "*1*/110/000/*0* -> *1*/100/010/*0*" in rules
    assert "*10*/1100/*10* -> *10*/1010/*10*" not in rules


@pytest.mark.parametrize(
    ("rules", "symmetry", "plain"),
    [
        ({"10 <-> 01": ["p", "q"]}, None, {"10 -> 01": "p", "01 -> 10": "q"}),
        ({"10 ⇌ 01": 2}, "mirror", {"10 -> 01": 2, "01 -> 10": 2}),
        ({"|0 -> |1": "a"}, "mirror", {"|0 -> |1": "a", "0| -> 1|": "a"}),
        ({"1/0 -> 0/1": 1}, "mirror-across", {"1/0 -> 0/1": 1, "0/1 -> 1/0": 1}),
        ({"[^0] -> 0": 1, "0 -> 2": 2}, None, {"1 -> 0": 1, "2 -> 0": 1, "0 -> 2": 2}),
        ({"e0 -> 0e": "1e-3 * e"}, None, {"10 -> 01": 1e-3}),
        ({"a0a -> a1a": "0 < a ≤ 1"}, None, {"101 -> 111": 1}),
        (
            {"10 <-> 02": {"rate": 1, "displacement": 1}},
            None,
            {
                "10 -> 02": {"rate": 1, "displacement": 1},
                "02 -> 10": {"rate": 1, "displacement": -1},
            },
        ),
    ],
)
def test_each_form(rules, symmetry, plain):
    model = km.Model(rules, symmetry=symmetry)
    assert model == km.Model(plain) == model.expanded()
    again = model_from_toml(text := model_to_toml(model))
    assert (again, again.rules, again.symmetry) == (model, model.rules, symmetry)
    assert "format = 2" in text and list(again.rules) == list(rules)


def random_shorthand(random):
    """The sides of a rule on a small grid, and a rate that a symmetry cannot contradict."""
    shape = [(1, 2), (1, 3), (2, 2)][random.integers(3)]
    marks = np.array(["0", "1", "2", "a", "b", "*", "[12]", "[^1]"], object)
    before = random.choice(marks, shape)
    after, letters = before.copy(), sorted({*before.flat} & {"a", "b"})
    for place in random.choice(np.flatnonzero(before != "*") if (before != "*").any() else 1, 2):
        after.flat[place] = random.choice(["0", "1", "2", *letters])
    return before, after, " + ".join(["1", *(f"2 * ({x} != 1)" for x in letters)])


def moves_as_read(before, after, rate, turns, lattice):
    """The lattices that the rule leads to in one place, with their rates."""
    found = {}
    for old, new in ((turn(before), turn(after)) for turn in turns):
        for x, y in np.ndindex(lattice.shape):
            at = np.ix_((x + np.arange(len(old))) % 4, (y + np.arange(old.shape[1])) % 4)
            seen, later = lattice[at], lattice.copy()
            named = {mark: s for mark, s in zip(old.flat, seen.flat, strict=True) if mark.isalpha()}
            wanted = (str(named.get(mark, mark)).replace("*", ".") for mark in old.flat)
            if all(map(re.fullmatch, wanted, map(str, seen.flat))):
                pairs = zip(new.flat, seen.flat, strict=True)
                later[at] = np.reshape(
                    [named.get(m, m) if m.isalnum() else s for m, s in pairs], old.shape
                )
                read = tuple(
                    sorted((x + i) % 4 * 4 + (y + j) % 4 for i, j in np.argwhere(old != "*"))
                )
                if (later != lattice).any():
                    found[read, later.tobytes()] = eval(
                        rate, {}, {k: int(v) for k, v in named.items()}
                    )
    return found


@pytest.mark.parametrize("seed", range(40))
def test_random_shorthand_against_a_direct_reading(seed):
    random = np.random.default_rng(seed)
    rotations = [lambda x, k=k: np.rot90(x, k) for k in range(4)]
    symmetry, turns = [
        (None, rotations[:1]),
        ("mirror", [rotations[0], np.fliplr]),
        ("rotations", rotations),
        ("all", rotations + [lambda x, turn=turn: turn(x).T for turn in rotations]),
    ][seed % 4]
    while True:
        before, after, rate = random_shorthand(random)
        text = " -> ".join("/".join(map("".join, side)) for side in (before, after))
        try:
            with warnings.catch_warnings(action="ignore"):
                rules = {text: {"rate": rate, "displacement": 0}} if seed % 4 < 2 else {text: rate}
                model = km.Model(rules, dim=2, symmetry=symmetry)
        except km.InputError:
            continue
        if model.species == 2:
            break
    for lattice in random.integers(3, size=(10, 4, 4)):
        expected, found = Counter(), Counter()
        for (_, later), value in moves_as_read(before, after, rate, turns, lattice).items():
            expected[later] += value
        for rule, (x, y) in itertools.product(dynamics_of(model).rules, np.ndindex(4, 4)):
            at, later = (
                tuple(np.transpose([((y + v) % 4, (x + u) % 4) for u, v in rule.sites])),
                lattice.copy(),
            )
            later[at] = rule.after
            found[later.tobytes()] += int(rule.rate) * (tuple(lattice[at]) == rule.before)
        assert +found == +expected, text


@pytest.mark.parametrize(
    ("rules", "options", "message"),
    [
        ({"a0 -> 0b": 1}, {}, "rule 'a0 -> 0b': it is not clear which state b"),
        ({"1O -> 01": 1}, {}, "contains 'O', which looks like a digit"),
        ({"0 -> [12]": 1}, {}, r"which state \[12\]"),
        ({"a10 -> a01": "a"}, {"parameters": {"a": 1}}, "a names both a site and a parameter"),
        ({"a10 -> a01": "1 / a"}, {}, "rule 'a10 -> a01': as '010 -> 001', the rate is not"),
        ({"a10 -> a01": "1 - 2*a"}, {}, "rule 'a10 -> a01': the rate is negative"),
        ({"a10 -> a01": "2a"}, {}, "write a product with"),
        ({"a10b -> a01b": "1 + ab"}, {}, r"write a\*b"),
        ({"a10 -> a01": "a <= m"}, {}, "m is neither"),
        ({"a10 -> a01": "a = 1"}, {}, "compare with =="),
        ({"a10 -> a01": "a > 1"}, {}, "only at the rate 0"),
        ({"a10 -> a01": 1, "110 -> 101": 1}, {}, "repeats 'a10 -> a01'"),
        ({"10 -> 01": 1, "01 -> 10": 1}, {"symmetry": "mirror"}, "repeats '10 -> 01'"),
        ({"10 <-> 01": ["p", "q"]}, {"symmetry": "mirror"}, "both the rate q and p|p and q"),
        ({"10 <-> 01": [1, 2, 3]}, {}, "one rate or two"),
        ({"10 -> 01": [1, 2]}, {}, "two rates go with <->"),
        ({"10 -> 01": 1}, {"symmetry": "rotations"}, "needs dim=2"),
        ({"10 -> 01": 1}, {"symmetry": "rotation"}, "did you mean 'rotations'"),
        ({"[1 0 -> 01": 1}, {}, r"contains '\['"),
        ({"abcdefghij[0123456789]0 -> abcdefghij01": 1}, {}, "100,000,000,000 plain rules"),
        ({"10 -> 01": 1, "20 -> 02": 1}, {"internal_states": True}, "only the total"),
    ],
)
def test_an_error_names_the_rule_as_written(rules, options, message):
    with pytest.raises(km.InputError, match=message):
        km.Model(rules, **options)


@pytest.mark.slow
def test_the_glauber_ising_model_has_the_bethe_solution():
    model = km.example_model("glauber-ising")
    assert float(km.solve(model, 2).probability("11")) == pytest.approx((1 + np.tanh(1 / 3)) / 4)
    assert km.critical_point(model, 2, "T", (2, 4)).value == pytest.approx(2 / np.log(2))


@pytest.mark.slow
def test_short_rules_between_reservoirs():
    short = km.Model({"10 <-> 01": [1, 0.25]})
    flux = km.solve(km.with_reservoirs(short, left=0.2, right=0.2), 2, size=20).flux
    assert float(flux) == pytest.approx(0.75 * 0.16)
