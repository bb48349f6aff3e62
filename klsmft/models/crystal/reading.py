"""From rules as they were written for a crystal to checked `Dynamics`."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from klsmft.errors import InputError, TooLargeError
from klsmft.lattices.lattice import Lattice
from klsmft.models.crystal.field import unit_vector, warn_of_field
from klsmft.models.crystal.laying import Crystal, require_site_or_bond
from klsmft.models.dynamics import MAX_LAID, MAX_RULES, Dynamics, blame
from klsmft.models.rules import RateSpec, Rule, rate_and_displacement
from klsmft.models.text.reading import count_states, parse_plain, read_written, warn_of_motion
from klsmft.models.text.shorthand import images_of, require_few, split_clause


def parse_on_crystal(
    rules: Mapping[str, object], lattice: Lattice, direction: Any, parameters: Collection[str]
) -> Dynamics:
    """Read rules of one site or two, and lay them on the lattice."""
    written = read_written(rules, parameters)
    states = count_states(written)
    require_few(written, states, 1, MAX_RULES)
    crystal = Crystal(lattice, unit_vector(direction, lattice), states, parameters)
    on_chain: list[tuple[Rule, RateSpec]] = []
    kept: dict[object, dict[object, Rule]] = {}
    for text, directions in itertools.groupby(written, lambda rule: rule.written):
        with blame(text):
            (bare, clause), kept_before = split_clause(text), len(kept)
            for short in (each._replace(written=bare) for each in directions):
                require_site_or_bond(short.before)
                for plain, spec in short.spelled_out(states, images_of(None, 1)[0]):
                    rate, stated = rate_and_displacement(spec)
                    rule = parse_plain(plain, {"rate": 1, "displacement": stated}, states, short)
                    written_as_zero = rate.strip() == "0"
                    on_chain.append((rule := replace(rule, text=text.strip()), spec))
                    acting = (
                        r
                        for r in crystal.laid(rule, rate, clause)
                        if r.rate != 0 or written_as_zero
                    )
                    _add_moves(list(itertools.islice(acting, 2 * MAX_LAID + 1)), kept)
            if len(kept) == kept_before:
                raise InputError("it changes nothing, or only at the rate 0")
    laid = [rule for each in kept.values() for rule in each.values()]
    joined = {(r.sites[0], r.sites[1]) for r in laid if len(r.changes) == 2}
    own: Any = {"direction": crystal.direction, "components": lattice.components(sorted(joined))}
    dynamics = Dynamics(tuple(laid), states, lattice, "random-sequential", **own)
    if len(dynamics.rates) > MAX_RULES:
        raise TooLargeError(
            f"the rules have {len(dynamics.rates):,} different rates on this lattice, and the "
            f"limit is {MAX_RULES:,}: take a primitive cell, or a shorter cutoff"
        )
    warn_of_motion(on_chain, replace(dynamics, rules=tuple(rule for rule, _ in on_chain)))
    warn_of_field(dynamics)
    return dynamics


def _add_moves(laid: Sequence[Rule], kept: dict[object, dict[object, Rule]]) -> None:
    """Add the rules to ``kept``, by their move and their condition, and refuse any repeats.

    A move that reads the same in both directions, as 00 -> 11 does, counts once on each bond.
    """
    if sum(map(len, kept.values())) + len(laid) / 2 > MAX_LAID:
        raise _too_many()
    ways: dict[tuple[object, object], dict[object, Rule]] = {}
    for rule in laid:
        motion = rule.hop.motion.tobytes() if rule.hop else None
        move: object = rule.pattern, rule.changes, motion
        ways.setdefault((move, rule.hop and rule.hop.geometry), {})[rule.condition] = rule
    for (move, _), rules in ways.items():
        first = kept.setdefault(move, rules)
        earlier, own = (next(iter(each.values())) for each in (first, rules))
        if earlier.text != own.text:
            raise InputError(
                f"it repeats {earlier.text!r}, as each acts in both directions of a bond; give one "
                "rule, whose rate may use dx, dy and dz"
            )
        if {k: r.rate for k, r in first.items()} != {k: r.rate for k, r in rules.items()}:
            raise InputError(
                "in the two directions of a bond it makes the same change, at different rates: a "
                "hop needs only 10 -> 01, and a rule such as 00 -> 11 a symmetric rate"
            )
    if sum(map(len, kept.values())) > MAX_LAID:
        raise _too_many()


def _too_many() -> TooLargeError:
    return TooLargeError(
        f"on this lattice the model stands for more than the limit of {MAX_LAID:,} rules: take a "
        "primitive cell, or a shorter cutoff"
    )
