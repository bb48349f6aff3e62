"""A model: its dynamics, and the values of its parameters.

The functions after the class are how the other packages read a model.
"""

import dataclasses
import functools
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
import sympy

from klsmft.errors import InputError, unknown_name, warn
from klsmft.lattices.cell import in_brackets
from klsmft.lattices.cluster import Cluster, ClusterSpec, parse_cluster
from klsmft.lattices.lattice import Lattice, Vector, with_lanes
from klsmft.lattices.named import as_lattice
from klsmft.lattices.period import stated_period
from klsmft.lattices.supercell import Supercell, primitive_of
from klsmft.models.crystal.kinds import spread_over_kinds
from klsmft.models.crystal.reading import parse_on_crystal
from klsmft.models.dynamics import Dynamics, Update, blame
from klsmft.models.rates.expressions import NAME, clean_name, names_in, spelled_as
from klsmft.models.rules import RateSpec, rates_in
from klsmft.models.schedule import Schedule
from klsmft.models.text.reading import parse_dynamics
from klsmft.models.text.roads import from_attributes
from klsmft.models.text.shorthand import is_plain
from klsmft.models.text.written import (
    frozen,
    in_one_spelling,
    in_words,
    laid_in_words,
    plain_spec,
    thawed,
)
from klsmft.models.validity import at_corners, check_lengths, check_rates, check_whole_steps
from klsmft.models.values import PerSite, as_values, broadcast_shape, is_traced, shape_of_points

_LARGEST = float(np.finfo(float).max)
FINITE = (-_LARGEST, _LARGEST)
"""The range of a parameter that may have any finite value."""

_Kind = TypeVar("_Kind", bound="Model")


class Model:
    """A lattice gas, stated as local rules.

    A site is empty (0) or holds a particle of species 1, 2, ... Wherever the lattice shows the left
    side of a rule, it turns to the right side at the rule's rate. A model is immutable, and is a
    JAX pytree of its parameter values.

    Args:
        rules: ``{"before -> after": rate}``. A rate is a number or a formula in the parameters,
            or ``{"rate": ..., "displacement": ...}`` where the rule does not show what moved.
            With ``{"rate": ..., "name": "CO2"}`` the results know it by that name.
            A letter in a pattern is a site in any state, and in the rate that state's number;
            ``[12]`` or ``[^0]`` is a class of states. ``"10 <-> 01"`` takes a list of two rates.
            A rule with ``|``, such as ``"|0 -> |1"``, acts at that end of an open chain.
        parameters: a number, an array, a `PerSite` or a `Schedule` for each name, or None to keep
            it a symbol. If left out, every name in the rates is a symbol.
        dim: 1 or 2; by default 2 if any pattern has several rows.
        update: ``"random-sequential"``, in continuous time; or on a chain ``"parallel"``, where
            all rules fire at once and each rate is a probability.
        name: for titles and stored results.
        width: the least distance between two particles. A move that breaks it is blocked.
        symmetry: add to each rule its ``"mirror"`` image; in 2D also ``"mirror-across"``, its
            ``"rotations"``, or ``"all"`` of those.
        internal_states: the species are states of one kind of particle, such as a car's speeds.
            The model then takes and gives one density, as one of a single species does.
        lattice: a `Lattice`, or one of square, triangular, honeycomb, kagome, cubic, bcc, fcc and
            diamond. A rule of one site then acts on every site, and one of two on every bond in
            both directions, unless it ends in ``on A-B`` or ``from A to B``. Its rate may use the
            bond's ``dx``, ``dy``, ``dz`` and ``ds`` (along the field); ``neighbours(i)`` and
            ``neighbours(i, state)``, which count the neighbours of the rule's site i (0 or 1)
            without the rule's own sites; and ``eps(i)`` or ``barrier(0, 1)`` for a parameter that
            is given by kind, such as ``eps={"A": 0, "B": 1}``.
            On a directed `Lattice.from_graph`, a rule of two sites acts along each edge, and a
            name in a rate may be an attribute of the graph.
        direction: on a lattice, that of the field, along which the flux is counted: a Cartesian
            vector, an axis ``"x"`` (the default), or a vector of the cell, such as ``"b"``.
        lanes: the number of lanes of a chain. A rule of one row acts in each, unless it ends in
            ``on lane 1``; and one of two rows on each two adjacent lanes. A parameter may differ
            by lane, as ``q={0: 1, 1: 0.5}``.

    Raises:
        InputError: if a rule cannot be read, or a rate is negative, infinite or undefined.

    Warns:
        PhysicsWarning: if a rule may move particles in a way that the flux will not count.

    Example:
        >>> rules = {"10 -> 01": "q", "01 -> 10": "q * exp(-E)"}
        >>> Model(rules, parameters={"q": 1, "E": 2}, name="ASEP")
        ASEP(q=1, E=2)
    """

    name: str
    """The name that titles and stored results use."""
    _dynamics: Dynamics
    symmetry: str | None
    """The symmetry whose images were added to the rules, or None."""
    _rules: tuple[tuple[str, Any], ...]
    _values: dict[str, Any]
    _ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """Where the parameters of a built-in model must lie."""
    _reciprocals: ClassVar[Mapping[str, str]] = {}
    """The name that LaTeX gives to a parameter's inverse in an exponent, as beta for 1/T."""

    def __init__(
        self,
        rules: Mapping[str, RateSpec | Sequence[RateSpec]],
        parameters: Mapping[str, Any] | None = None,
        *,
        dim: int | None = None,
        update: Update = "random-sequential",
        name: str = "Model",
        width: int = 1,
        symmetry: str | None = None,
        internal_states: bool = False,
        lattice: Lattice | str | None = None,
        direction: Any = None,
        lanes: int | None = None,
    ) -> None:
        if not isinstance(parameters, Mapping | None):
            raise InputError(f"parameters must map names to values, got {parameters!r}")
        if lattice is not None and lanes is not None:
            raise InputError("give lanes or a lattice, not both")
        if lattice is not None or lanes is not None:
            lattice = as_lattice(lattice) if lanes is None else with_lanes(lanes)
            _check_options(lattice, dim, update, width, symmetry)
            parameters = parameters and spread_over_kinds(parameters, lattice)
        if direction is not None and not (lattice and lattice.crystal):
            raise InputError(
                "direction needs a crystal as lattice=; otherwise the field is along the rows"
            )
        values = {clean_name(key): value for key, value in (parameters or {}).items()}
        if len(values) < len(parameters or {}):
            raise InputError("a parameter is given twice")
        rules = in_one_spelling(rules, values)
        if lattice and lattice.crystal:
            dynamics = parse_on_crystal(rules, lattice, direction, values)
        else:
            dynamics = parse_dynamics(rules, dim, update, width, symmetry, values, lattice)
        if internal_states not in (True, False):
            raise InputError(f"internal_states must be true or false, got {internal_states!r:.40}")
        if internal_states and dynamics.conserved not in ((), ((1,) * (dynamics.states - 1),)):
            raise InputError("with internal_states, the rules may conserve only the total density")
        dynamics = dataclasses.replace(dynamics, internal_states=bool(internal_states))
        values |= from_attributes(dynamics, values)
        if parameters is None:
            values = dict.fromkeys(n for rate in dynamics.rates for n in names_in(rate)) | values
        for text, rate in dict.fromkeys((rule.text, rule.rate) for rule in dynamics.rules):
            with blame(text):
                for used in names_in(rate):
                    if used not in values:
                        raise InputError(
                            f"{unknown_name('parameter', used, values)}. To keep it a symbol, "
                            'give it as None, or in a model file as "symbol"'
                        )
        written = tuple(
            (text.strip(), frozen(text, spec, dynamics)) for text, spec in rules.items()
        )
        vars(self).update(name=str(name), symmetry=symmetry, _dynamics=dynamics, _rules=written)
        self._assign(values)
        all_rates = unicodedata.normalize("NFC", rates_in(list(rules.values())))
        mentioned = set(NAME.findall(all_rates))
        by_kind = tuple(f"{name}_" for name in mentioned if lattice)
        if unused := [x for x in values if x not in mentioned and not x.startswith(by_kind)]:
            warn(f"no rate uses the parameter {', '.join(unused)}")

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The value of each parameter, by its name; None for one that is left as a symbol."""
        return MappingProxyType(self._values)

    @property
    def symbols(self) -> Mapping[str, sympy.Symbol]:
        """The SymPy symbol of each parameter, by its name."""
        return {name: sympy.Symbol(name) for name in self._values}

    @property
    def rules(self) -> Mapping[str, Any]:
        """The rules as they were written, in the form that `Model` takes."""
        return {text: thawed(spec) for text, spec in self._rules}

    @property
    def internal_states(self) -> bool:
        """Whether the species are states of one kind of particle."""
        return self._dynamics.internal_states

    @property
    def dim(self) -> int:
        """The number of directions in which the lattice repeats."""
        return self._dynamics.dim

    @property
    def lattice(self) -> Lattice | None:
        """The crystal or the network; None for lanes, and for the lattices of ``dim=``."""
        own = primitive_of(self._dynamics.lattice)
        return own if own.crystal or own.graph else None

    @property
    def lanes(self) -> int | None:
        """The number of lanes, if ``lanes=`` was given; otherwise None."""
        return self._dynamics.lattice.lanes or None

    @property
    def direction(self) -> Vector | None:
        """On a crystal, the Cartesian unit vector along the field; otherwise None."""
        return self._dynamics.direction if self.lattice and self.lattice.crystal else None

    @property
    def update(self) -> Update:
        """How the rules fire, ``"random-sequential"`` or ``"parallel"``."""
        return self._dynamics.update

    @property
    def width(self) -> int:
        """The least distance between two particles, in sites."""
        return self._dynamics.width

    @property
    def size(self) -> int | None:
        """The number of sites (per lane), if a network or a `PerSite` fixes it; otherwise None."""
        if graph := self._dynamics.lattice.graph:
            return graph.sites
        return next(filter(None, map(_count_sites, self._values.values())), None)

    @property
    def species(self) -> int:
        """The number of kinds of particle. A site has one more state than that, 0 for empty."""
        return self._dynamics.states - 1

    @property
    def conserved(self) -> tuple[tuple[int, ...], ...]:
        """The conserved densities, each as weights of the species. KLS has ``((1,),)``."""
        return self._dynamics.conserved

    def replace(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy of the model with other values for some of its parameters.

        Args:
            values: ``{name: value}``. Use it for a name that cannot be a keyword, such as
                ``"lambda"``.
            **more: the same as keywords. A value is anything that `Model` takes for a parameter.

        Returns:
            A new model of the same class. This one is not changed.

        Raises:
            InputError: if a name is unknown, or a value gives an invalid rate.

        Example:
            >>> Model({"10 -> 01": "q"}, {"q": 1}).replace(q=2)
            Model(q=2)
        """
        given = spread_over_kinds({**(values or {}), **more}, self._dynamics.lattice)
        changes = {spelled_as(clean_name(key), self._values): value for key, value in given.items()}
        for name in changes:
            if name not in self._values:
                raise unknown_name("parameter", name, self._values)
        model = unchecked_copy(type(self), self, self._dynamics, {})
        model._assign({**self._values, **changes})
        return model

    def expanded(self) -> "Model":
        """The same model in plain rules, without letters, classes, ``<->`` or a symmetry.

        Returns:
            An equivalent `Model`. With a lattice or lanes it is the model itself, because such
            rules cannot be written as plain patterns; ``text(expanded=True)`` lists them.

        Example:
            >>> Model({"10 <-> 01": ["p", "q"]}).expanded().rules
            {'10 -> 01': 'p', '01 -> 10': 'q'}
        """
        if not in_shorthand(self) or self.lattice or self.lanes:
            return self
        rules: dict[str, Any] = {}
        for rule in self._dynamics.rules:
            text = rule.plain_text
            while text in rules:  # the same change, with another displacement
                text = text.replace(" ->", "  ->")
            rules[text] = plain_spec(text, rule, self.species + 1)
        with warnings.catch_warnings(action="ignore"):  # they were given when this model was made
            return restated(self, rules=rules, symmetry=None)

    def text(self, expanded: bool = False) -> str:
        """The model and its rules as plain text.

        Args:
            expanded: list the plain rules that the written ones stand for.

        Returns:
            A heading, and a line for each rule with its rate.

        Example:
            >>> print(Model({"a10 -> a01": "1 + e*a"}).text(expanded=True))
            Model()
            010 -> 001  1
            110 -> 101  e + 1
        """
        model = self.expanded() if expanded else self
        listed = [(text, in_words(spec)) for text, spec in model.rules.items()]
        if expanded and (self.lattice or self.lanes):
            laid = functools.partial(laid_in_words, self._dynamics.lattice)
            listed = list(map(laid, self._dynamics.rules))
        room = max(len(text) for text, _ in listed)
        lines = [f"{text:{room}}  {rate}" for text, rate in listed]
        return "\n".join(
            [repr(self) + f", symmetry: {model.symmetry}" * bool(model.symmetry), *lines]
        )

    def _caveat(self, filling: np.ndarray, stable: np.ndarray) -> str | None:
        """A warning that the uniform state may be wrong even where it is linearly stable.

        Only a built-in model can know of one. ``stable`` flags the points to consider.
        """
        return None

    def _assign(self, given: Mapping[str, Any]) -> None:
        """Store the parameter values, and check their shapes, their ranges and the rates."""
        vars(self)["_values"] = values = {name: _as_value(name, v) for name, v in given.items()}
        first = {k: v(0) if isinstance(v, Schedule) else v for k, v in values.items()}
        broadcast_shape({k: shape_of_points(v) for k, v in first.items() if v is not None})
        if lengths := {name: sites for name, v in values.items() if (sites := _count_sites(v))}:
            check_lengths(self._dynamics, lengths)
        if self.update == "parallel":
            check_whole_steps(schedules_of(self))
        given = {k: v for k, v in values.items() if v is not None and not is_traced(v)}
        for name, (low, high) in self._ranges.items():
            value = given.get(name, low)
            value = value.along_sites if isinstance(value, Schedule) else np.asarray(value)
            if (outside := (value < low) | (value > high)).any():
                allowed = "be finite" if (low, high) == FINITE else f"lie in [{low:g}, {high:g}]"
                raise InputError(f"{name} must {allowed}, got {value[outside][0]:g}")
        check_rates(self._dynamics, at_corners(given, self._dynamics.lattice))

    def _flatten(self) -> tuple[list[Any], Any]:
        static = (self.name, self.symmetry, self._dynamics, self._rules, tuple(self._values))
        return list(self._values.values()), static

    @classmethod
    def _unflatten(cls, static: Any, leaves: Any) -> Self:
        name, symmetry, dynamics, rules, names = static
        model = object.__new__(cls)
        values = dict(zip(names, leaves, strict=True))
        vars(model).update(name=name, symmetry=symmetry, _dynamics=dynamics)
        vars(model).update(_rules=rules, _values=values)
        return model

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a model is immutable: model.replace(...) makes a changed copy")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model)
            and self._dynamics == other._dynamics
            and self._values.keys() == other._values.keys()
            and all(_same(value, other._values[name]) for name, value in self._values.items())
        )

    def __hash__(self) -> int:
        return hash(self._dynamics)

    def __repr__(self) -> str:
        shown = [
            f"{name}={_shown(value)}" for name, value in self._values.items() if value is not None
        ]
        if self.lattice:
            shown.append(f"lattice={self.lattice.name or self.lattice}")
            if (direction := self.direction) and direction[0] != 1:
                shown.append(f"direction={in_brackets(direction)}")
        else:
            shown += ["dim=2"] * (self.dim == 2) + [f"width={self.width}"] * (self.width > 1)
            shown += [f"lanes={self.lanes}"] * bool(self.lanes)
        if isinstance(lattice := self._dynamics.lattice, Supercell):
            shown.append(f"period={stated_period(lattice.period)}")
        return f"{self.name}({', '.join(shown)})"


jax.tree_util.register_pytree_node(Model, Model._flatten, Model._unflatten)


def _check_options(lattice: Lattice, dim: Any, update: Any, width: Any, symmetry: Any) -> None:
    """Refuse the options that a crystal, a network or lanes cannot have."""
    given = "lanes=" if lattice.lanes else "lattice="
    if dim not in (None, lattice.dim):
        has = f"the lattice has {lattice.dim} dimensions" if lattice.crystal else f"with {given}"
        raise InputError(f"{has}, got dim={dim!r}: leave it out")
    if update != "random-sequential" or width != 1:
        raise InputError(f"parallel update and particles with a width need a chain, not {given}")
    if symmetry is not None and lattice.graph:
        raise InputError("on a network, leave out symmetry: for both ways, use directed=False")
    if symmetry is not None and lattice.crystal:
        raise InputError("on a lattice each rule acts in every direction: leave out symmetry")


def _as_value(name: str, value: Any) -> Any:
    """A parameter's value as it is stored. A `Schedule` that never changes becomes a constant."""
    if isinstance(value, Schedule):
        return value(0) if value.is_constant else value
    return value if isinstance(value, PerSite | None) else as_values(name, value)


def _count_sites(value: Any) -> int | None:
    """The number of sites of a `PerSite`, or of a `Schedule` of them; otherwise None."""
    return len(value) if isinstance(value, PerSite) else getattr(value, "sites", None)


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, Schedule) or isinstance(other, Schedule):
        return type(one) is type(other) and one == other
    return isinstance(one, PerSite) == isinstance(other, PerSite) and np.array_equal(one, other)


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return repr(value) if isinstance(value, PerSite | Schedule) else "<array>"


def in_shorthand(model: Model) -> bool:
    """Whether the model has a symmetry, or a rule that stands for several plain ones."""
    return model.symmetry is not None or not all(map(is_plain, model.rules))


def restated(model: Model, **changes: Any) -> Model:
    """Build the `Model` again from its own arguments, with ``changes`` in place of some."""
    names = ("rules", "parameters", "dim", "update", "name", "width", "symmetry", "internal_states")
    stated = {name: getattr(model, name) for name in (*names, "lattice", "direction", "lanes")}
    return Model(**stated | changes)


def unchecked_copy(
    kind: type[_Kind], model: Model, dynamics: Dynamics, changes: Mapping[str, Any]
) -> _Kind:
    """A copy of class ``kind``, with these dynamics and these changed or added parameter values.

    Unlike `Model.replace` it checks nothing, so the caller must know that they are valid.
    """
    values = {**model._values, **changes}
    static = (model.name, model.symmetry, dynamics, model._rules, tuple(values))
    return kind._unflatten(static, values.values())


def dynamics_of(model: object) -> Dynamics:
    """The model's `Dynamics`. Anything that is not a `Model` is refused."""
    if not isinstance(model, Model):
        raise InputError(f"expected a model such as KLS(J=-1, E=3, T=0.5), got {model!r:.80}")
    return model._dynamics


def schedules_of(model: Model) -> dict[str, Schedule]:
    """The parameters that change in time."""
    dynamics_of(model)
    return {name: value for name, value in model._values.items() if isinstance(value, Schedule)}


def cluster_of(model: Model, n: ClusterSpec) -> Cluster:
    """The `Cluster` that a user's ``n`` stands for on the model's lattice."""
    return parse_cluster(n, dynamics_of(model).lattice)


def require_constant(model: Model) -> None:
    """Refuse a model with a `Schedule`."""
    if schedules_of(model):
        raise needs_constant_rates(model)


def needs_constant_rates(model: Model) -> InputError:
    """The error for a calculation that cannot take the model's `Schedule`."""
    return InputError(
        f"this needs constant rates, and {next(iter(schedules_of(model)))} has a Schedule: give it "
        "one value. Under a schedule, only the mean values from solve, evolve, solve_exact and "
        "simulate are available"
    )


def values_of(model: Model) -> dict[str, Any]:
    """All parameter values, for a calculation that needs constant numbers."""
    require_constant(model)
    if missing := [name for name, value in model.parameters.items() if value is None]:
        raise InputError(f"{model.name} needs a value for {', '.join(missing)}")
    return dict(model.parameters)
