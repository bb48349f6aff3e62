"""Rates as the user wrote them, which a model keeps for showing and saving."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

from klsmft.errors import InputError
from klsmft.lattices.lattice import Lattice
from klsmft.models.dynamics import MAX_RULES, Dynamics
from klsmft.models.rates.expressions import format_expression, respelled
from klsmft.models.rules import RateSpec, Rule, name_in, parse_rule
from klsmft.models.text.lanes import lane_of
from klsmft.models.text.shorthand import is_plain


class _Spec(dict[str, Any]):
    """A rate with its displacement or name; hashable, as the static part of a pytree must be."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


def in_one_spelling(rules: Mapping[str, Any], names: Iterable[str]) -> Mapping[str, Any]:
    """The rules with one spelling for names that look alike, such as µ and μ.

    The spelling is that in ``names``, or else the first that occurs.
    """
    known = dict.fromkeys(names)

    def spelled(spec: Any) -> Any:
        if isinstance(spec, Mapping) and isinstance(spec.get("rate"), str):
            return {**spec, "rate": spelled(spec["rate"])}
        if isinstance(spec, list | tuple) and len(spec) == 2:
            return [each if isinstance(each, list | tuple) else spelled(each) for each in spec]
        return respelled(spec, known) if isinstance(spec, str) else spec

    if not isinstance(rules, Mapping) or len(rules) > MAX_RULES:
        return rules
    return {text: spelled(spec) for text, spec in rules.items()}


def frozen(text: str, spec: Any, dynamics: Dynamics) -> Any:
    """The rate in a hashable form. A plain rule's displacement gets a number for each species."""
    if isinstance(spec, list | tuple):
        return tuple(frozen(text, each, dynamics) for each in spec)
    if not isinstance(spec, Mapping):
        return spec
    steps, name = spec.get("displacement"), name_in(spec)
    if is_plain(text) and not (name and steps is None) and not dynamics.lattice.crystal:
        steps = parse_rule(text, spec, dynamics.states).displacement
    extras = {"displacement": tuple(steps) if isinstance(steps, list) else steps, "name": name}
    extras = {key: value for key, value in extras.items() if value is not None}
    return _Spec(rate=spec["rate"], **extras) if extras else spec["rate"]


def thawed(spec: Any) -> Any:
    """A `frozen` rate, in the form that `Model` takes."""
    if isinstance(spec, tuple):
        return list(map(thawed, spec))
    return dict(spec) if isinstance(spec, _Spec) else spec


def plain_spec(text: str, rule: Rule, states: int) -> RateSpec:
    """The rate, with any name, and with the displacement unless the rule shows it."""
    spec = {"rate": format_expression(rule.rate), "displacement": rule.displacement}
    with contextlib.suppress(InputError):
        if parse_rule(text, str(spec["rate"]), states).displacement == rule.displacement:
            del spec["displacement"]
    spec |= {"name": rule.name} if rule.name else {}
    return spec if len(spec) > 1 else str(spec["rate"])


def laid_in_words(lattice: Lattice, rule: Rule) -> tuple[str, str]:
    """The text of a rule as it lies on a crystal, on lanes or on a network, and of its rate."""
    text = rule.plain_text
    if rule.only and lattice.graph:
        text += " on " + ", ".join(str(lattice.nodes[k]) for k in rule.only)
    elif rule.only:
        lanes = [str(lane + lane_of(rule)) for lane in rule.only]
        text += f" on lane{'s' * (len(lanes) > 1)} {', '.join(lanes)}"
    if rule.condition:
        text += f" if {rule.condition.in_words(rule.sites)}"
    return text, format_expression(rule.rate)


def in_words(spec: Any) -> str:
    """The rate with any displacement and name, as `Model.text` shows them."""
    if isinstance(spec, list):
        return "; back: ".join(map(in_words, spec))
    if type(spec) is not dict:
        return str(spec)
    extras = ", ".join(f"{key} {value}" for key, value in spec.items() if key != "rate")
    return f"{spec['rate']}  ({extras})"
