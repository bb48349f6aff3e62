"""Picking rules out of a model by their name or their text, and varying their rates."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from klsmft.errors import InputError, TooLargeError, unknown_name
from klsmft.lattices.lattice import Lattice
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of, unchecked_copy
from klsmft.models.rules import Rule, cleaned
from klsmft.models.text.shorthand import read_shorthand

MAX_CONTROLS = 48
"""The most labels for which rate control is worked out. Each adds a rate to the equations."""
_MOST_LISTED = 40


def labels_of(dynamics: Dynamics) -> list[str]:
    """The name of each written rule, or else its text. Rules that share a name count as one."""
    return list(dict.fromkeys(rule.label for rule in dynamics.rules))


def rules_called(dynamics: Dynamics, asked: Any, also: Sequence[str] = ()) -> np.ndarray:
    """``[rule]``: which rules the user means by the name or text ``asked``.

    The text is a rule as it was written, one direction of it, or one of its plain rules. ``also``
    lists other valid names, for the error message.
    """
    if not isinstance(asked, str):
        raise InputError(f"a rule is given by its name or its text, got {asked!r:.60}")
    rules = dynamics.rules
    if own := dynamics.primitive:
        return np.tile(rules_called(own, asked, also), len(rules) // len(own.rules))
    found = [np.array([cleaned(asked) in (rule.name, cleaned(rule.text)) for rule in rules])]
    if not found[0].any():
        with contextlib.suppress(InputError):
            found = [_in_direction(dynamics, way.direction) for way in read_shorthand(asked, 1)]
    if not all(map(np.any, found)):
        known = [*also, *dict.fromkeys([*dynamics.names, *(rule.text for rule in rules)])]
        raise unknown_name(
            "rule", asked, known[:_MOST_LISTED] + ["..."] * bool(known[_MOST_LISTED:])
        )
    return np.any(found, axis=0)


def _in_direction(dynamics: Dynamics, direction: str) -> np.ndarray:
    """``[rule]``: the rules of that direction of a written rule, or else with that text."""
    written = np.array([rule.direction == direction for rule in dynamics.rules])
    if written.any():
        return written
    return np.array([rule.plain_text == direction for rule in dynamics.rules])


def frequency_weights(dynamics: Dynamics, lattice: Lattice, chosen: np.ndarray) -> np.ndarray:
    """``[class of site, rule]``: the weights that sum frequencies into that of the chosen rules.

    A rule in the bulk is averaged over the sites. One at an end is counted whole.
    """
    each = [1 / lattice.site_classes if rule.at is None else 1.0 for rule in dynamics.rules]
    return np.broadcast_to(chosen * each, (lattice.classes, len(chosen)))


def with_factors(model: Model, groups: Sequence[int]) -> tuple[Model, list[str]]:
    """Multiply the rate of each rule r by a new parameter, the one numbered ``groups[r]``.

    Returns the model, in which all those parameters are 1, and their names.
    """
    names = unused_names(model, "factor_", max(groups) + 1)
    rules = tuple(
        dataclasses.replace(rule, rate=rule.rate * sympy.Symbol(names[group]))
        for rule, group in zip(dynamics_of(model).rules, groups, strict=True)
    )
    return with_rules(model, rules, dict.fromkeys(names, 1.0)), names


def unused_names(model: Model, stem: str, count: int) -> list[str]:
    """Names for ``count`` new parameters, which differ from all that the model has."""
    while any(name.startswith(stem) for name in model.parameters):
        stem += "_"
    return [f"{stem}{k}" for k in range(count)]


def with_rules(model: Model, rules: tuple[Rule, ...], more: Mapping[str, Any]) -> Model:
    """The model with these rules, which differ in their rates, and ``more`` parameters."""
    dynamics = dataclasses.replace(dynamics_of(model), rules=rules)
    return unchecked_copy(Model, model, dynamics, more)


def controls_of(dynamics: Dynamics) -> list[str]:
    """The labels for a table of rate control; none if there are too many."""
    return labels if len(labels := labels_of(dynamics)) <= MAX_CONTROLS else []


def by_label(dynamics: Dynamics) -> list[int]:
    """``[rule]``: the index of its label in `labels_of`."""
    if len(labels := labels_of(dynamics)) > MAX_CONTROLS:
        raise TooLargeError(
            f"the model has {len(labels)} rules, and the limit for rate control is {MAX_CONTROLS}: "
            "give several the same name, so that they count as one, or use the parameters"
        )
    return [labels.index(rule.label) for rule in dynamics.rules]
