"""A closed system written out as a NumPy function."""

import keyword
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

import sympy
from sympy.printing.numpy import NumPyPrinter

from klsmft.hierarchy.printing.blocks import Line
from klsmft.hierarchy.symbols import PatternProbability
from klsmft.models.model import Model
from klsmft.models.schedule import Schedule

_RESERVED = ("np", "sum", "float", "unknowns", "changes", "flux", "__debug__")
_LONGEST_CHAIN = 200  # Python's compiler recurses once for each + in a row

_TEMPLATE = '''\
# Written by klsmft.

{title}

import numpy as np


def closed_equations({arguments}):
    """Return {left} for each unknown, and the net flux.

{unknowns}
    They may be arrays, with the unknown on the first axis, and broadcast with the other arguments.
    The closure divides by probabilities, so all of them must be positive.
    """
{body}
    *changes, flux = np.broadcast_arrays(*changes, flux, *unknowns)[:{count}]
    return np.reshape(changes, ({size}, *flux.shape)), flux + 0.0
'''


def python_source(
    title: str,
    model: Model,
    unknowns: Sequence[sympy.Symbol],
    densities: Sequence[sympy.Symbol],
    steps: Sequence[Line],
    changes: Sequence[sympy.Expr],
    flux: sympy.Expr,
) -> str:
    """A function that works out ``steps`` in order, and returns ``changes`` and ``flux``."""
    values = model.parameters
    free = [x for name, x in model.symbols.items() if isinstance(values[name], Schedule | None)]
    names = _identifiers([*free, *densities, *unknowns, *(step.left for step in steps)])
    printer = _Printer(names)
    arguments = [names[symbol] for symbol in (*densities, *free)]
    body = [f"{name} = np.asarray({name}, dtype=float)" for name in arguments]
    body.append("unknowns = np.asarray(unknowns, dtype=float)")
    body += textwrap.wrap(f"[{', '.join(names[u] for u in unknowns)}] = unknowns", 92)
    if steps:
        body.append('with np.errstate(over="ignore"):  # min(1, exp(1000)) is 1')
        body += [_indented(f"{names[left]} = {printer.sum(right)}") for left, right in steps]
    body += ["changes = [", *(_indented(printer.sum(change) + ",") for change in changes), "]"]
    body.append(f"flux = {printer.sum(flux)}")
    listed = f"The unknowns are: {', '.join(map(str, unknowns)) or 'none'}."
    return _TEMPLATE.format(
        title=repr(title),
        arguments=", ".join(["unknowns", *arguments]),
        left="the change in one step" if model.update == "parallel" else "dP/dt",
        unknowns=_indented(textwrap.fill(listed, 96)),
        body=_indented("\n".join(body)),
        count=len(changes) + 1,
        size=len(changes),
    )


def _indented(text: str) -> str:
    return textwrap.indent(text, "    ")


def _identifiers(symbols: Iterable[sympy.Symbol]) -> dict[sympy.Symbol, str]:
    """A different Python name for each symbol: its own if it can be, or with _ appended."""
    names = {}
    taken = {*_RESERVED, *keyword.kwlist}
    for symbol in symbols:
        if isinstance(symbol, PatternProbability):
            name = "P_" + re.sub(r"\W", "_", symbol.text.replace("*", "x"))
        else:  # Python takes ϵ and ε, say, for one letter
            name = re.sub(r"\W", "_", unicodedata.normalize("NFKC", symbol.name))
            name = name if name.isidentifier() else "parameter"
        while name in taken:
            name += "_"
        taken.add(name)
        names[symbol] = name
    return names


class _Printer(NumPyPrinter):
    def __init__(self, names: dict[sympy.Symbol, str]) -> None:
        super().__init__()
        self._names = names

    def sum(self, expression: sympy.Expr) -> str:
        """The expression, with one term on each line if it is long."""
        terms = [self._print(term) for term in sympy.Add.make_args(expression)]
        if len(terms) > _LONGEST_CHAIN:
            return "sum([\n" + _indented(",\n".join(terms)) + ",\n])"
        signed = terms[:1] + [f"- {t[1:]}" if t[0] == "-" else f"+ {t}" for t in terms[1:]]
        if len(" ".join(signed)) <= 72:
            return " ".join(signed)
        return "(\n" + _indented("\n".join(signed)) + "\n)"

    def _module_format(self, name: str, register: bool = True) -> str:
        return "np." + name.removeprefix("numpy.")

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return self._names[symbol]

    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_Min(self, call: sympy.Min) -> str:
        return self._expand_fold_binary_op("numpy.minimum", call.args)

    def _print_Max(self, call: sympy.Max) -> str:
        return self._expand_fold_binary_op("numpy.maximum", call.args)
