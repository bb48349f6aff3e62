"""Seeded random open chains, checked at n = size against their full master equation.

The master equation is written out from the rules' text by `small_chains.BruteForce`.
"""

import functools
import warnings

import numpy as np
from small_chains import BruteForce

import klsmft as km

KINDS = ("ends", "wide", "species", "parallel", "reservoirs", "walls")
VERDICTS = ("WRONG", "refused", "unchecked", "right")

HOPS = ["01 -> 10", "110 -> 101", "1*0 -> 0*1", "100 -> 001", "011 -> 101", "0101 -> 0011"]
OTHERS = ["1 -> 0", "0 -> 1", "|1 -> |0", "0| -> 1|", "|*0 -> |*1", "10 -> 11", "00 -> 11"]
SPECIES = [
    ["|0 -> |1", "1 -> 2", "20 -> 01", "2| -> 0|"],
    ["|0 -> |1", "10 -> 01", "1| -> 0|", "0| -> 2|", "02 -> 20", "|2 -> |0", "12 -> 21"],
    ["|0 -> |1", "10 -> 01", "1| -> 0|", "1 -> 2", "2 -> 1"],
]
ALTERNATIVES = [
    [["10 -> 01", "10 -> 00"]],
    [["100 -> 010", "100 -> 001"], ["101 -> 011"], ["10| -> 01|"]],
    [["110 -> 101"], ["010 -> 001", "010 -> 000"], ["|10 -> |01"]],
    [["100 -> 010", "100 -> 001", "100 -> 000"], ["101 -> 011"], ["10| -> 01|", "10| -> 00|"]],
    [["10 -> 01"]],
]


def draw(seed):
    """The model, its size, and the density or the two reservoirs if it has them."""
    random, kind = np.random.default_rng([24, seed]), KINDS[seed % len(KINDS)]
    size = int(random.integers(3, 5) if kind == "species" else random.integers(4, 7))
    width, density, reservoirs = 1, None, None

    def some(rules, most):
        return random.choice(rules, random.integers(most + 1), replace=False).tolist()

    def value(draw_one):
        """One in ten is 0, and a third differ from site to site."""
        if random.random() < 0.1:
            return 0.0
        by_site = kind != "reservoirs" and random.random() < 0.33
        return km.PerSite([draw_one() for _ in range(size)]) if by_site else draw_one()

    if kind == "parallel":
        groups = [["|0 -> |1"], ["1| -> 0|"], *ALTERNATIVES[random.integers(len(ALTERNATIVES))]]
        rules, values = {}, {}
        for group in groups:
            for text in group:
                rules[text] = name = f"k{len(values)}"
                values[name] = value(functools.partial(random.uniform, 0.05, 1 / len(group)))
            if len(group) == 2 and random.random() < 0.3:  # one of the two is sure to fire
                del values[name]
                rules[text] = f"1 - {rules[group[0]]}"
        return km.Model(rules, values, update="parallel"), size, None, None
    if kind == "species":
        texts = SPECIES[random.integers(len(SPECIES))] + some(["2 -> 0", "1 -> 0", "0 -> 2"], 1)
    elif kind in ("reservoirs", "walls"):
        texts = ["10 -> 01", *some(HOPS, 2)]
    else:
        texts = ["|0 -> |1", "10 -> 01", "1| -> 0|", *some(HOPS + OTHERS, 3)]
    if kind == "wide" or (kind in ("species", "walls") and random.random() < 0.3):
        width = int(random.integers(2, 4))
        size += width - 1
    values = {f"k{k}": value(lambda: 10 ** random.uniform(-3, 0.5)) for k in range(len(texts))}
    rules = dict(zip(texts, values, strict=True))
    if "20 -> 01" in rules:
        rules["20 -> 01"] = {"rate": rules["20 -> 01"], "displacement": 1}
    if kind == "walls":
        rules["|0 -> |1"], density = 0, random.integers(1, size // width + 1) / size
    if kind == "reservoirs":  # without interaction any density has independent sites
        independent = set(texts) <= {"10 -> 01", "01 -> 10", "1*0 -> 0*1"}
        choices = [0.0, 1.0, random.random() if independent else 1.0]
        reservoirs, values["k0"] = tuple(random.choice(choices, 2).tolist()), 1.0
    return km.Model(rules, values, width=width), size, density, reservoirs


def check_chain(seed):
    """For `solve`, `evolve` and `flux_gradient`: "right", "refused", "unchecked" or "WRONG".

    A warning is no excuse here, since the start is the same as that of the master equation. A
    derivative that is given as NaN counts as refused.
    """
    with warnings.catch_warnings(action="ignore"):
        bulk, size, density, reservoirs = draw(seed)
        model = km.with_reservoirs(bulk, *reservoirs) if reservoirs else bulk
        brute = BruteForce(bulk, size, density, reservoirs)
        times = [1, 4, 30] if model.update == "parallel" else [0.3, 5, 200]
        asked, options = (model, size, density), {"size": size}

        def state():
            found = km.solve(*asked, **options)
            return _compared(found, brute, brute.steady)

        def course():
            found = km.evolve(*asked, times=times, **options)
            return _compared(found, brute, np.array(list(map(brute.at_time, times))))

        def gradient():
            start = "0" if density is None else None  # so that no other starts are tried again
            found = km.flux_gradient(*asked, **options, initial=start).parameters
            return _derivatives(found, model, size, density)

        return tuple(map(_unless_refused, (state, course, gradient)))


def check_rules(seed):
    """The same for the frequencies, and for one rule's sensitivities in theory and exactly."""
    with warnings.catch_warnings(action="ignore"):
        bulk, size, density, reservoirs = draw(seed)
        model = km.with_reservoirs(bulk, *reservoirs) if reservoirs else bulk
        brute, exact = BruteForce(model, size, density), km.solve_exact(model, size, density)
        expected = {text: brute.frequency(text) for text in model.rules}
        acting = [text for text, often in expected.items() if often > 1e-9] or list(expected)
        rule = acting[seed // len(KINDS) % len(acting)]
        options = {"size": size, "initial": "0" if density is None else None}

        def frequencies():
            states = exact, km.solve(model, size, density, **options)
            scale = max(np.max(rates) for rates in brute.rates.values())
            errors = (
                abs(x.frequency(text) - often) for x in states for text, often in expected.items()
            )
            return "right" if max(errors) <= 1e-6 * scale else "WRONG"

        def judged(found):
            often = functools.partial(BruteForce.frequency, text=rule)
            verdicts = {_derivatives(found.parameters, model, size, density, often)}
            if model.update != "parallel" and expected[rule] > 1e-9:
                verdicts.add(_degrees(found.rate_control, model, size, density, often))
            return min(verdicts, key=VERDICTS.index)

        def in_theory():
            return judged(km.sensitivity(model, size, density, of=rule, **options))

        checks = frequencies, in_theory, lambda: judged(exact.sensitivity(rule))
        return tuple(map(_unless_refused, checks))


def _degrees(found, model, size, density, measure):
    """Against central differences in the log of each rule's rate."""

    def log_result(text, factor):
        return np.log(measure(BruteForce(model, size, density, factors={text: factor})))

    if np.isnan(list(found.values())).any():
        return "refused"
    up, down = (np.array([log_result(text, np.exp(h)) for text in found]) for h in (1e-4, -1e-4))
    return "right" if abs((up - down) / 2e-4 - list(found.values())).max() < 1e-4 else "WRONG"


def _unless_refused(check):
    try:
        return check()
    except km.ConvergenceError:
        return "refused"


def _compared(state, brute, chances):
    pairs = (
        (state.density_profile, brute.density(chances), 1),
        (state.flux_profile, chances @ brute.crossing, abs(brute.crossing).max()),
    )
    right = all(abs(found - expected).max() <= 1e-6 * scale for found, expected, scale in pairs)
    return "right" if right else "WRONG"


def _flux(brute):
    return np.mean(brute.steady @ brute.crossing)


def _derivatives(found, model, size, density, measure=_flux):
    """Against finite differences with two steps, which must agree. At a rate of 0, one-sided."""

    def result(name, place, step):
        values = np.array(model.parameters[name])
        values[place] += step
        value = km.PerSite(values) if values.ndim else float(values)
        return measure(BruteForce(model, size, density, values={name: value}))

    verdicts, random = {"right"}, np.random.default_rng(0)
    names = list(model.parameters)
    for name in random.choice(names, min(len(names), 5), replace=False):
        values = np.asarray(model.parameters[name])
        place = (random.integers(size),) * values.ndim
        here, given = values[place], np.asarray(found[name])[place]
        steps = np.array([1e-4, 3e-5]) * (here or 1e-4)
        coarse, fine = (
            (result(name, place, h) - result(name, place, -h * bool(here))) / (h + h * bool(here))
            for h in steps
        )
        noise = 1e-14 / steps[1] + 1e-7 / max(here, 1e-2)
        if np.isnan(given):
            verdicts.add("refused")
        elif abs(coarse - fine) > 1e-3 * abs(fine) + noise:
            verdicts.add("unchecked")
        elif abs(given - fine) > 1e-4 * abs(fine) + 3 * abs(coarse - fine) + noise:
            verdicts.add("WRONG")
    return min(verdicts, key=VERDICTS.index)
