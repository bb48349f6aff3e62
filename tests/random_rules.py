"""Seeded random rule sets, and answers for them that share no numerics with klsmft.

`integrated` follows the closed equations, as SymPy has them, in 120-digit decimal arithmetic.
"""

import functools
import itertools
import math
import warnings
from decimal import Decimal, localcontext

import numpy as np
import sympy
from sympy.printing.pycode import PythonCodePrinter

import klsmft as km

TIMES = [0.1, 10, 1e3, 1e7, 1e13]
FOREVER = [1e58, 1e60]


@functools.cache
def shape(number):
    """A model whose rates are symbols, and its cluster. The number's bits choose the kind."""
    random = np.random.default_rng([1, number])
    plane, species, conserving, reversible = (number >> bit & 1 for bit in range(4))
    while True:
        rules = {}
        for _ in range(random.integers(2, 5)):
            length = random.integers(1 + conserving, 4 - plane * species)
            before = random.integers(2 + species, size=length)
            after = random.permutation(before) if conserving else before.copy()
            if not conserving:
                where = random.integers(length, size=random.integers(1, 3))
                after[where] = random.integers(2 + species, size=len(where))
            joint = "/" if plane and random.random() < 0.5 else ""
            sides = [joint.join(map(str, side)) for side in (before, after)]
            for a, b in [sides, sides[::-1]][: 1 + reversible]:
                rules.setdefault(f"{a} -> {b}", f"k{len(rules)}")
        try:
            with warnings.catch_warnings(action="ignore"):
                model = km.Model(rules, dim=1 + plane)
        except km.InputError:
            continue
        if model.species == 1 + species and len(rules) > 1:
            sizes = [1, 2, 2] if plane or species else [1, 2, 3, 3, 4]
            return model, int(random.choice(sizes[conserving:]))


def draw(number, seed, decades=12):
    """Values for a shape's rates, of which one in ten is 0, and a density for each species."""
    model, n = shape(number)
    random = np.random.default_rng([2, number, seed])
    count = len(model.parameters)
    rates = 10 ** -random.uniform(0, decades, count) * (random.random(count) > 0.1)
    rates[random.integers(count)] = 1
    density = tuple(random.dirichlet(np.full(model.species + 1, 2))[1:])
    values = dict(zip(model.parameters, rates, strict=True))
    return model.replace(values), n, density if model.species > 1 else density[0]


def words(model, length):
    return ["".join(w) for w in itertools.product("012"[: model.species + 1], repeat=length)]


def table_patterns(model, n):
    rows = words(model, n)
    return rows + ["/".join(row) for row in rows if model.dim == n == 2]


class _InDecimals(PythonCodePrinter):
    def _print_Rational(self, number):
        return f"(Decimal({number.p}) / {number.q})"

    _print_Half = _print_Rational


@functools.cache
def _lambdified(number):
    model, n = shape(number)
    closed = km.close(km.derive(model, n))
    arguments = [closed.unknowns, closed.densities, list(model.symbols.values())]
    table = [closed.probability(pattern) for pattern in table_patterns(model, n)]
    options = {"modules": [{"Decimal": Decimal}], "printer": _InDecimals, "cse": True}
    parts = [equation.rhs for equation in closed.values()], table
    return list(closed), *(sympy.lambdify(arguments, p, dummify=True, **options) for p in parts)


def integrated(number, model, density):
    """The cluster's probabilities at `TIMES` and `FOREVER`; NaN from where the method gave up.

    A pull of 1e-100 towards the start keeps every probability within the digits at hand.
    """
    names, change, table = _lambdified(number)
    with localcontext(prec=120):
        shares = [Decimal(float(c)) for c in np.ravel(density)]
        filling = [1 - sum(shares), *shares]
        start = np.array([math.prod(filling[int(s)] for s in p if s != "/") for p in names])
        laws = [sum(w * c for w, c in zip(law, shares, strict=True)) for law in model.conserved]
        given = laws, [Decimal(rate) for rate in model.parameters.values()]
        found = _follow(
            lambda y: np.array(change(y, *given), object) + (start - y) * Decimal("1e-100"),
            lambda y: np.array(table(y, *given), object),
            start,
            TIMES + FOREVER,
        )
    missing = len(TIMES + FOREVER) - len(found)
    return np.pad(np.array(found, float), [(0, missing), (0, 0)], constant_values=np.nan)


def _follow(change, table, y, times, orders=(1, 2, 3, 4, 5, 6, 7, 8)):
    """Linearly implicit Euler, extrapolated. A step must leave every probability positive."""
    if not len(y):
        return [table(y)] * len(times)
    weights = [
        np.array([math.prod(Decimal(n) / (n - m) for m in o if m != n) * (n in o) for n in orders])
        for o in (orders, orders[1:])
    ]
    unit, found, now, step = np.eye(len(y), dtype=int), [], Decimal(0), Decimal("1e-3")
    for _ in range(4000):
        old, end = table(y), Decimal(times[len(found)])
        h, here = min(step, end - now), change(y)
        nudge = min(min(old) * Decimal("1e-9") + Decimal("1e-112"), Decimal("1e-58"))
        try:
            jacobian = np.array([(change(y + nudge * e) - here) / nudge for e in unit]).T
            ends = []
            for count in orders:
                inverse, z = _inverse(unit * count / h - jacobian), y
                for k in range(count):
                    z = z + inverse @ (change(z) if k else here)
                ends.append(z)
            best, lower = (w @ np.array(ends) for w in weights)
            new = table(best)
            error = float(max(abs(new - table(lower)) / (abs(new) + Decimal("1e-22")))) / 1e-8
            error = error if min(new) > 0 else max(error, 300)
        except ArithmeticError:
            error = 1e9
        step = h * Decimal(np.clip(0.85 * (error + 1e-30) ** -0.125, 0.1, 5))
        if error < 1:
            y, now = best, now + h
            if now >= end * (1 - Decimal("1e-50")):
                found.append(new)
                if len(found) == len(times):
                    break
    return found


def _inverse(matrix):
    rows = np.hstack([matrix, np.eye(len(matrix), dtype=int)])
    for k in range(len(rows)):
        pivot = k + np.argmax(abs(rows[k:, k]))
        rows[[k, pivot]] = rows[[pivot, k]]
        row = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], row)
        rows[k] = row
    return rows[:, len(rows) :]


def check_theory(number, seed):
    """For `solve` and for `evolve`: "right", "warned", "refused", "unchecked" or "WRONG"."""
    model, n, density = draw(number, seed)
    reference = integrated(number, model, density)
    early, late = reference[-2:]
    settled = np.allclose(early, late, rtol=1e-7, atol=1e-13)

    def verdict(call, expected):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                state = call()
            except km.ConvergenceError:
                return "refused"
        found = np.stack([state.probability(p) for p in table_patterns(model, n)], axis=-1)
        floor = 1e-20 if found.ndim > 1 else 1e-13 + 100 * abs(early - late)
        if (abs(found - expected) > 1e-5 * expected + floor).any() or not np.isfinite(found).all():
            return "warned" if caught else "WRONG"
        return "unchecked" if np.isnan(expected).any() else "right"

    return (
        verdict(lambda: km.solve(model, n, density), late if settled else late * np.nan),
        verdict(lambda: km.evolve(model, n, density, times=TIMES), reference[:-2]),
    )
