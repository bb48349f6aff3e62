"""The SymPy objects that equations are written in."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import sympy

from klsmft.errors import InputError
from klsmft.hierarchy.balance import Balance, factors
from klsmft.lattices.patterns import Pattern, cells, format_pattern, read_grid, read_sites, sites_of
from klsmft.models.counts import condition_of
from klsmft.models.model import Model, dynamics_of
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.rates.expressions import exact_if_whole, substituted
from klsmft.models.schedule import Schedule
from klsmft.models.values import is_traced


class PatternSymbol(sympy.Symbol):
    """A symbol that belongs to a pattern. The brackets keep its name apart from any parameter's."""

    @property
    def text(self) -> str:
        """What stands in the brackets."""
        return self.name.partition("(")[2].rpartition(")")[0]

    @property
    def pattern(self) -> Pattern:
        named = self.text.partition(";")[0]
        return read_sites(named) if "=" in named else cells(read_grid(named))

    @property
    def subscript(self) -> str:
        """The pattern's site if the name has one; or else, as in the paper, its length."""
        return self.name.partition("(")[0].partition("_")[2].strip("{}") or str(len(self.pattern))

    def _latex(self, printer: object) -> str:
        """The symbol in LaTeX. A pattern of several rows is drawn as a grid."""
        if "=" in self.text:
            return f"P({sites_in_latex(self.text)})"
        rows = self.text.split("/")
        name = f"P_{{{self.subscript}}}"
        if len(rows) == 1:
            return f"{name}({','.join(rows[0]).replace('*', '{*}')})"
        grid = r"\\".join("&".join(r"\cdot" if s == "*" else s for s in row) for row in rows)
        return rf"{name}{{\left(\begin{{smallmatrix}}{grid}\end{{smallmatrix}}\right)}}"


class PatternProbability(PatternSymbol):
    """P(pattern): the same at every position of the lattice, unless it names a site."""


class RateOfChange(PatternSymbol):
    """dP(pattern)/dt."""

    def _latex(self, printer: object) -> str:
        return rf"\frac{{d{super()._latex(printer)}}}{{dt}}"


class StepChange(PatternSymbol):
    """ΔP(pattern), the change in one step of a parallel update."""

    def _latex(self, printer: object) -> str:
        return rf"\Delta {super()._latex(printer)}"


class AtSite(sympy.Symbol):
    """A `PerSite` parameter at one site, such as ``q[i-1]``."""


def probability(pattern: Pattern, site: str = "", lanes: int = 0) -> sympy.Expr:
    """The symbol for a pattern's probability; with ``site``, for the pattern that starts there.

    >>> probability((((0, 0), 1), ((1, 0), 0)))
    P(10)
    """
    return PatternProbability(_name(pattern, site, lanes)) if pattern else sympy.S.One


cached_probability = functools.lru_cache(maxsize=1 << 14)(probability)
"""For a closure's products, which ask for the same few patterns many times."""


def change(pattern: Pattern, update: str, site: str = "") -> PatternSymbol:
    """The left-hand side of a pattern's equation."""
    name = _name(pattern, site)
    return StepChange(f"Δ{name}") if update == "parallel" else RateOfChange(f"d{name}/dt")


def _name(pattern: Pattern, site: str, lanes: int = 0) -> str:
    subscript = site and ("_" + site if site.isalnum() else f"_{{{site}}}")
    if condition := condition_of(pattern):
        return f"P({format_pattern(pattern)}; {condition.in_words(sites_of(pattern))})"
    return f"P{subscript}({format_pattern(pattern, lanes)})"


def sites_in_latex(text: str) -> str:
    """LaTeX for a text that names a crystal's sites, and counts of their neighbours.

    >>> sites_in_latex("a00=1 b10=0; n2(a00|b10)=3")
    'a_{00}{=}1, b_{10}{=}0; n_{2}(a_{00}|b_{10}){=}3'
    """
    text = re.sub(r"([a-z]+)\[?((?<=\[)[-0-9,]+|[0-9]+)\]?", r"\1_{\2}", text)
    return re.sub("(?<!;) ", ", ", text).replace("=-", "={-}").replace("=", "{=}")


def expression(
    terms: Balance,
    weights: Sequence[sympy.Expr] | Mapping[int, sympy.Expr],
    probability_of: Callable[[Pattern], sympy.Expr] = probability,
) -> sympy.Expr:
    """A balance as a SymPy sum, with ``weights[k]`` for factor k."""
    return sympy.Add(
        *(
            sympy.Mul(count, *(weights[k] for k in weight), probability_of(pattern))
            for (weight, pattern), count in terms.items()
        )
    )


def written_factors(model: Model) -> tuple[sympy.Expr, ...]:
    """The model's `factors`, with its parameter values put in. A `Schedule` stays a symbol."""
    known = {name: x for name, x in model.parameters.items() if not isinstance(x, Schedule | None)}
    for name, value in known.items():
        if is_traced(value) or np.ndim(value):
            raise InputError(f"to derive equations, give {name} one value or leave it a symbol")
    return tuple(with_values(factor, known) for factor in factors(dynamics_of(model)))


def with_values(rate: sympy.Expr, known: dict[str, float]) -> sympy.Expr:
    """The rate with numbers in place of the parameters that are known."""
    values = {s: known[s.name] for s in rate.free_symbols if s.name in known}
    if not values:
        return rate
    if len(values) == len(rate.free_symbols):
        return exact_if_whole(float(evaluate_rates([rate], known)[0]))
    try:
        written = substituted(rate, {symbol: exact_if_whole(x) for symbol, x in values.items()})
    except (ValueError, TypeError):  # Min and Max refuse what is not comparable
        written = sympy.nan
    if written.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
        given = ", ".join(sorted(f"{symbol} = {value:g}" for symbol, value in values.items()))
        raise InputError(
            f"at {given} the rate {rate} is a limit that depends on the other parameters: "
            "give them all values, or leave this one a symbol"
        )
    return written


def unused_stem(stems: str, taken: Iterable[str]) -> str:
    """The first of the letters ``stems`` that no name in ``taken`` uses, even with an index.

    If all are used, they are tried doubled, and so on.
    """
    used = {name.partition("_")[0].rstrip("0123456789") for name in taken}
    candidates = (stem * length for length in itertools.count(1) for stem in stems)
    return next(stem for stem in candidates if stem not in used)
