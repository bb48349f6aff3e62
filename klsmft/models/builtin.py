"""The models that come with klsmft. Each is nothing but a set of rules."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal

import numpy as np

from klsmft.errors import InputError, TooLargeError, unknown_name, whole_number
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.named import as_lattice
from klsmft.models.crystal.kinds import parameter_of, spread_over_kinds
from klsmft.models.model import FINITE, Model
from klsmft.models.ordering import ordering_caveat

_ACCEPTANCE = {
    "metropolis": "min(1, exp(-({cost}) / T))",
    "glauber": "1 / (1 + exp(({cost}) / T))",
}

_NAMES = {"metropolis": "KLS", "glauber": "KLS-Glauber"}

# A bond ab, the other neighbours A of a and B of b, and the field's share along a → b.
_BONDS = {1: [("AabB", 1)], 2: [("*AB*/AabB/*AB*", 1), ("*A*/AaA/BbB/*B*", 0)]}


class KLS(Model):
    """The Katz-Lebowitz-Spohn lattice gas, with H = -4J Σ c_i c_j and a field E along +x.

    The sum is over bonds. A particle and a hole on a bond exchange at the rate min(1, exp(-x/T))
    (Metropolis) or 1 / (1 + exp(x/T)) (Glauber), where x = ΔH - E along the field, ΔH + E against
    it and ΔH across. On a ``lattice``, x = ΔH - E ds, where ds is the hop's step along the field.

    J, E and T take any value that a parameter of a `Model` does. One that is left out stays a
    symbol.

    Args:
        J: the coupling. J > 0 attracts, and J < 0 repels.
        E: the field. It may be infinite, unless T is.
        T: the temperature. It may be infinite, and T = 0 is the limit T → 0+.
        dim: 1 for the chain, or 2 for the square lattice. Leave it out with a ``lattice``.
        acceptance: ``"metropolis"`` or ``"glauber"``.
        lattice, direction: a crystal and the direction of the field in it, as for `Model`.
        energies: on a lattice, the energy that an occupied site adds to H, by its kind, as ``{"A":
            0, "B": 1}``. They become the parameters ``energy_A`` and ``energy_B``. Kinds that are
            left out have 0.
        barriers: on a lattice, a barrier for each kind of bond, as ``{"A-B": 2}``, which multiplies
            its rates by exp(-barrier / T). They become parameters such as ``barrier_A_B``. Kinds
            that are left out have 0.

    Example:
        >>> KLS(J=-1, E=3, T=0.5).rules["0101 -> 0011"]
        'min(1, exp(-(-4*J - E) / T))'
    """

    _ranges: ClassVar[Mapping[str, tuple[float, float]]] = {"J": FINITE, "T": (0, math.inf)}
    _reciprocals: ClassVar[Mapping[str, str]] = {"T": "beta"}

    def __init__(
        self,
        J: Any = None,
        E: Any = None,
        T: Any = None,
        *,
        dim: int = 1,
        acceptance: Literal["metropolis", "glauber"] = "metropolis",
        lattice: Lattice | str | None = None,
        direction: Any = None,
        energies: Mapping[str, Any] | None = None,
        barriers: Mapping[str, Any] | None = None,
    ) -> None:
        lattice = None if lattice is None else as_lattice(lattice)
        if dim not in ((1, 2) if lattice is None else (1, lattice.dim)):
            hint = "leave it out with a lattice" if lattice else 'for more, use lattice="cubic"'
            raise InputError(f"dim must be 1 or 2, got {dim!r}: {hint}")
        if acceptance not in tuple(_ACCEPTANCE):
            raise unknown_name("acceptance", acceptance, _ACCEPTANCE)
        if lattice is None:
            if not (direction is energies is barriers is None):
                raise InputError("direction, energies and barriers need lattice=")
            symbolic, by_kind = _symbolic_kls(dim, acceptance), {}
        else:
            by_kind = _by_kind("energy", energies, lattice.kinds, lattice)
            by_kind |= _by_kind("barrier", barriers, lattice.bond_kinds, lattice)
            rule = _hop(acceptance, energies is not None, barriers is not None)
            options: Any = {"name": _NAMES[acceptance], "lattice": lattice, "direction": direction}
            symbolic = Model(rule, dict.fromkeys([*"JET", *by_kind]), **options)
        vars(self).update(vars(symbolic))
        self._assign({"J": J, "E": E, "T": T} | by_kind)

    def _caveat(self, filling: np.ndarray, stable: np.ndarray) -> str | None:
        square = self.lattice == as_lattice("square") and len(self.parameters) == 3
        if self.dim == 1 or (self.lattice and not square):
            return None
        return ordering_caveat(**self.parameters, density=filling[..., 1], among=stable)


@functools.cache
def _symbolic_kls(dim: int, acceptance: str) -> Model:
    """KLS on the chain or the square lattice, without values. It is cached, as parsing is slow."""
    rules = {
        rule: _ACCEPTANCE[acceptance].format(cost=cost)
        for window, field in _BONDS[dim]
        for rule, cost in _exchanges(window, field)
    }
    return Model(rules, dict.fromkeys("JET"), name=_NAMES[acceptance])


def _hop(acceptance: str, energies: bool, barriers: bool) -> dict[str, str]:
    """The one rule of KLS on a crystal."""
    cost = "4*J*(neighbours(0) - neighbours(1)) - E*ds" + " + energy(1) - energy(0)" * energies
    prefactor = "exp(-barrier(0, 1) / T) * " * barriers
    return {"10 -> 01": prefactor + _ACCEPTANCE[acceptance].format(cost=cost)}


def _by_kind(name: str, given: Any, kinds: tuple[str, ...], lattice: Lattice) -> dict[str, Any]:
    """The parameters ``name_kind``, with 0 for kinds left out; none if ``given`` is None."""
    if given is None:
        return {}
    values = dict.fromkeys((parameter_of(name, kind) for kind in kinds), 0.0)
    stated = spread_over_kinds({name: given}, lattice)
    if not stated.keys() <= values.keys():
        known = ", ".join(dict.fromkeys(kinds))
        raise InputError(f"give each {name} by its kind, in a dict with any of the keys {known}")
    return values | stated


def _exchanges(window: str, field: int) -> Iterator[tuple[str, str]]:
    """The rule of each hop across the bond, in each neighbourhood, with its cost ΔH - E ds."""
    sides = [mark for mark in window if mark in "AB"]
    template = window.replace("A", "{}").replace("B", "{}")
    for a, b in (("1", "0"), ("0", "1")):
        direction = int(a) - int(b)
        for neighbours in itertools.product((0, 1), repeat=len(sides)):
            excess = sum(
                n if side == "A" else -n for side, n in zip(sides, neighbours, strict=True)
            )
            broken_bonds = direction * excess
            cost = f"{4 * broken_bonds}*J" if broken_bonds else ""
            cost += {0: "", 1: " - E", -1: " + E"}[direction * field]
            around = template.format(*neighbours)
            before, after = (around.replace("a", x).replace("b", y) for x, y in ((a, b), (b, a)))
            yield f"{before} -> {after}", cost.strip() or "0"


class TASEP(Model):
    """The totally asymmetric simple exclusion process, ``10 -> 01`` at the rate q.

    With ``alpha`` or ``beta`` the chain is open. Each rate takes any value that a parameter of a
    `Model` does.

    Args:
        q: the rate at which a particle hops to an empty site on its right. If left out, it stays a
            symbol.
        alpha: the rate at which particles enter the first site. If only ``beta`` is given, it stays
            a symbol.
        beta: the rate at which they leave the last site; by default the q of that site.
        width: the least distance between two particles, in sites.

    Example:
        >>> TASEP(q=1, alpha=0.15, width=9).rules
        {'|0 -> |1': 'alpha', '10 -> 01': 'q', '1| -> 0|': 'q'}
    """

    _ranges: ClassVar[Mapping[str, tuple[float, float]]] = {"q": (0, math.inf)}

    def __init__(self, q: Any = None, alpha: Any = None, beta: Any = None, width: int = 1) -> None:
        rules, values = {"10 -> 01": "q"}, {"q": q}
        if alpha is not None or beta is not None:
            rules = {"|0 -> |1": "alpha", **rules, "1| -> 0|": "q" if beta is None else "beta"}
            values |= {"alpha": alpha} | ({} if beta is None else {"beta": beta})
        super().__init__(rules, values, name="TASEP", width=width)


class NagelSchreckenberg(Model):
    """The Nagel-Schreckenberg model of traffic, in which all cars move at once.

    In each step a car speeds up by one, to at most ``vmax``; brakes to the gap ahead; slows down by
    one with the probability p; and advances by the speed that results. A car's state is the speed
    that it will try next, from 1 to ``vmax``.

    Args:
        p: the probability of slowing down at random. If left out, it stays a symbol.
        vmax: the highest speed, from 1 to 9 sites per step.

    Example:
        >>> NagelSchreckenberg(p=0.25).rules
        {'10 -> 01': '1 - p'}
        >>> list(NagelSchreckenberg(vmax=2).rules)[-2:]
        ['200 -> 002', '200 -> 020']
    """

    _ranges: ClassVar[Mapping[str, tuple[float, float]]] = {"p": (0, 1)}

    def __init__(self, p: Any = None, vmax: int = 1) -> None:
        if (vmax := whole_number("vmax", vmax, 1)) > 9:
            raise TooLargeError(f"vmax is {vmax}, and the limit is 9")
        options: Any = {"name": "NagelSchreckenberg" + f"-vmax{vmax}" * (vmax > 1)}
        rules = dict(_traffic_rules(vmax)) if vmax > 1 else {"10 -> 01": "1 - p"}
        super().__init__(rules, {"p": p}, update="parallel", internal_states=vmax > 1, **options)


def _traffic_rules(vmax: int) -> Iterator[tuple[str, Any]]:
    """For each intended speed and each gap, the rule at full speed and the one that slows down."""
    for intended in range(1, vmax + 1):
        for gap in range(intended + 1):
            ahead = "[^0]" * (gap < intended)
            for speed, chance in [(gap, "1 - p"), (gap - 1, "p")] if gap else [(0, "1")]:
                road = ["0"] * (gap + 1)
                road[speed] = str(min(speed + 1, vmax))
                if (speed, intended) != (0, 1):
                    steps = [speed * (state == intended) for state in range(1, vmax + 1)]
                    rule = f"{intended}{'0' * gap}{ahead} -> {''.join(road)}{ahead}"
                    yield rule, {"rate": chance, "displacement": steps}
