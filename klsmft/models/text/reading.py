"""From rules as they were written to checked `Dynamics`."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from klsmft.errors import (
    InputError,
    PhysicsWarning,
    TooLargeError,
    unknown_name,
    warn,
    whole_number,
)
from klsmft.lattices.lattice import CHAIN, SQUARE, Lattice
from klsmft.models.dynamics import MAX_PARTICLE_WIDTH, MAX_RULES, Dynamics, Update, blame
from klsmft.models.rates.expressions import FUNCTIONS, NAME
from klsmft.models.rules import (
    RateSpec,
    Rule,
    name_in,
    parse_rule,
    rate_and_displacement,
    rates_in,
    with_width,
)
from klsmft.models.text.lanes import on_lanes
from klsmft.models.text.roads import on_roads, require_node_or_edge
from klsmft.models.text.shorthand import (
    Image,
    Shorthand,
    images_of,
    read_shorthand,
    require_few,
    split_clause,
)


def parse_dynamics(
    rules: Mapping[str, object],
    dim: int | None,
    update: Update,
    width: int,
    symmetry: str | None,
    parameters: Collection[str],
    lattice: Lattice | None = None,
) -> Dynamics:
    """Read and check the rules, for lanes or a network if that ``lattice`` is given.

    Without one, the lattice is square if ``dim`` is 2 or any rule has several rows, and otherwise
    the chain.
    """
    if update not in ("random-sequential", "parallel"):
        raise unknown_name("update", update, ["random-sequential", "parallel"])
    for text in rules if isinstance(rules, Mapping) and not lattice else ():
        with blame(text):
            if clause := split_clause(text)[1]:
                raise InputError(
                    f"{clause.strip()!r:.60} confines it to a kind: that needs lattice= or lanes="
                )
    written = read_written(rules, parameters)
    states = count_states(written)
    lattice = lattice or (CHAIN if _dimension(written, dim) == 1 else SQUARE)
    if (width := whole_number("width", width, 1)) > MAX_PARTICLE_WIDTH:
        raise TooLargeError(f"width is {width}, and the limit is {MAX_PARTICLE_WIDTH}")
    if width > 1 and (lattice.dim == 2 or update == "parallel"):
        raise InputError("particles with a width need one dimension and random-sequential update")
    if lattice.dim == 2 and any("|" in rule.written for rule in written):
        raise InputError("a rule with an end, |, needs a one-dimensional model, or lanes=")
    if lattice.lanes and symmetry in ("rotations", "all"):
        raise InputError('lanes have only the symmetries "mirror" and "mirror-across"')
    images, lay = images_of(symmetry, 2 if lattice.lanes else lattice.dim), _as_it_is
    if lattice.lanes:
        lay = functools.partial(on_lanes, lattice.lanes, parameters)
    if graph := lattice.graph:
        for short in written:
            with blame(short.written):
                require_node_or_edge(graph, short)
        images = images_of(None if graph.directed else "mirror", 1)
        lay = functools.partial(on_roads, graph)
    require_few(written, states, len(images), MAX_RULES)
    parsed = _spelled_out(written, states, images, lay)
    if len(parsed) > MAX_RULES:
        raise TooLargeError(
            f"lane by lane the model has {len(parsed):,} rules, and the limit is {MAX_RULES:,}"
        )
    widened = (with_width(rule, width) if width > 1 else rule for rule, _ in parsed)
    dynamics = Dynamics(tuple(widened), states, lattice, update, width)
    in_bulk = {rule.name for rule in dynamics.rules if rule.at is None}
    for name in (r.name for r in dynamics.rules if r.at is not None and r.name in in_bulk - {None}):
        raise InputError(
            f"{name!r} names rules both at an end and in the bulk, whose frequencies have "
            "different units: give them two names"
        )
    if update == "parallel":
        _check_parallel(dynamics)
    warn_of_motion(parsed, dynamics)
    return dynamics


def read_written(rules: Mapping[str, object], parameters: Collection[str]) -> list[Shorthand]:
    """Read the user's dict of rules, into one `Shorthand` for each direction of each rule."""
    if not isinstance(rules, Mapping):
        raise InputError(
            "rules must be a dict from each rule to its rate, such as {'10 -> 01': 'q'}, "
            f"got a {type(rules).__name__}"
        )
    if not rules:
        raise InputError("a model needs at least one rule, such as {'10 -> 01': 'q'}")
    if len(rules) > MAX_RULES:
        raise TooLargeError(f"the model has {len(rules)} rules, and the limit is {MAX_RULES}")
    written, known = [], {*parameters, *FUNCTIONS, "rate"}
    for text, spec in rules.items():
        with blame(text):
            bare = split_clause(text)[0]
            written += [short._replace(written=text) for short in read_shorthand(bare, spec)]
            for letter in sorted(written[-1].letters.intersection(parameters)):
                raise InputError(f"{letter} names both a site and a parameter: rename one")
            for name in NAME.findall(rates_in(spec)) if written[-1].letters else ():
                if name[1:] and set(name) <= written[-1].letters and name not in known:
                    raise InputError(
                        f"for the product of the sites in {name}, write {'*'.join(name)}"
                    )
    return written


def count_states(written: Sequence[Shorthand]) -> int:
    """The number of states of a site: the empty one, and the species that the rules name."""
    used = {0, 1}.union(*(rule.digits for rule in written))
    if missing := set(range(max(used))) - used:
        raise InputError(
            f"the rules use state {max(used)} but not {min(missing)}: number the species 1, 2, ..."
        )
    return len(used)


def _dimension(written: Sequence[Shorthand], dim: int | None) -> int:
    least = 2 if any(len(rule.before) > 1 for rule in written) else 1
    dim = least if dim is None else whole_number("dim", dim, 1)
    if not least <= dim <= 2:
        raise InputError(f"dim must be {'2' if least == 2 else '1 or 2'} here, got {dim}")
    return dim


def _as_it_is(rule: Rule, plain: str, clause: str, image: Image) -> Iterable[Rule]:
    """How a rule is laid on a plain chain or grid, in place of `on_lanes` or `on_roads`."""
    return [rule]


def _spelled_out(
    written: Sequence[Shorthand],
    states: int,
    images: Sequence[Image],
    lay: Callable[[Rule, str, str, Image], Iterable[Rule]],
) -> list[tuple[Rule, RateSpec]]:
    """The plain rules that the written ones and their images stand for, each with its rate's spec.

    Each occurs once. Those to which a choice of letters gives the rate 0 are left out.
    """
    kept: dict[object, tuple[Rule, RateSpec]] = {}
    for text, directions in itertools.groupby(written, lambda rule: rule.written):
        own: dict[object, Rule] = {}
        taken: dict[object, set[int]] = {}
        kept_before, clause = len(kept), split_clause(text)[1]
        with blame(text):
            for short, image in itertools.product(directions, images):
                each = short.spelled_out(states, image)
                parsed = ((x, rate, parse_plain(x, rate, states, short)) for x, rate in each)
                laid = ((x, rate, y) for x, rate, one in parsed for y in lay(one, x, clause, image))
                for plain, spec, rule in laid:
                    change = rule.pattern, rule.changes, rule.displacement, rule.at
                    if rule.only:  # where a rule equals its own image, it acts only once
                        places = taken.setdefault((change, rule.rate), set())
                        rule = replace(rule, only=tuple(x for x in rule.only if x not in places))
                        if not rule.only:
                            continue
                        places.update(rule.only)
                    move = change, rule.only
                    if (twin := own.setdefault(move, rule)).rate != rule.rate:
                        raise InputError(
                            f"with its reverse or its images, it gives {plain!r} both the "
                            f"rate {twin.rate} and {rule.rate}"
                        )
                    if twin is not rule or (rule.rate == 0 and short.choices(states)):
                        continue
                    if (first := kept.setdefault(move, (rule, spec))[0]) is not rule:
                        shared = f" in {plain!r}" * (plain != text)
                        raise InputError(
                            f"it repeats {first.text!r}{shared}; give one rule with the summed rate"
                        )
            if len(kept) == kept_before:
                raise InputError("it changes nothing, or only at the rate 0")
    return list(kept.values())


def parse_plain(plain: str, spec: RateSpec, states: int, short: Shorthand) -> Rule:
    """Read one of the plain rules that ``short`` stands for, and give it that one's labels."""
    labels: Any = {"text": short.written.strip(), "direction": short.direction}
    try:
        return replace(parse_rule(plain, spec, states), name=name_in(short.spec), **labels)
    except InputError as error:
        raise type(error)(f"as {plain!r}, " * (plain != short.written) + str(error)) from None


def warn_of_motion(parsed: Sequence[tuple[Rule, RateSpec]], dynamics: Dynamics) -> None:
    """Warn of each rule that may move particles in a way that the flux will not count."""
    for rule, (_, spec) in zip(dynamics.rules, parsed, strict=True):
        if rate_and_displacement(spec)[1] is None and (caveat := _hidden_motion(rule, dynamics)):
            warn(f"rule {rule.text!r} {caveat}", PhysicsWarning)


def _hidden_motion(rule: Rule, dynamics: Dynamics) -> str | None:
    """Why a rule without a stated displacement may move more than the flux will count."""
    if step := _possible_hop(rule, dynamics):
        return (
            "is read as a particle that vanishes, with no flux. If it hops onto its neighbour, "
            f'write {{"rate": ..., "displacement": {step}}}; if not, 0'
        )
    if _converts_across_sites(rule):
        return (
            "turns species on one site into others on another, and that is counted as no motion. "
            'If anything moves, write {"rate": ..., "displacement": [...]} with the distance for '
            "each species; if not, 0. States that stand for several particles need that for every "
            "rule: for two lanes, use lanes=2"
        )
    return None


def _possible_hop(rule: Rule, dynamics: Dynamics) -> int:
    """How far along the field a vanishing particle would hop, if it merged with the other one.

    The rule must show exactly two particles, as 11 -> 01 does; otherwise the result is 0. It is
    also 0 if the reverse is a rule too, and no rule makes hops of that length: the two are then
    read as death and birth.
    """
    particles = [site for site, state in rule.pattern if state]
    (gone, new), *others = rule.changes
    if new or others or len(particles) != 2 or rule.at is not None:
        return 0
    step = sum(x - gone[0] for x, _ in particles)
    hops = any(step in other.displacement for other in dynamics.rules)
    return step if hops or not any(map(rule.is_undone_by, dynamics.rules)) else 0


def _converts_across_sites(rule: Rule) -> bool:
    """Whether one species loses a particle, and another gains one elsewhere along the field.

    That is so in 12 -> 03 and 20 -> 11, but not in 11 -> 22, whose sites all do the same.
    """
    changes = [(x, old, new) for (x, _), old, new in rule.old_and_new]
    losses = [x for x, old, _ in changes if old and rule.gain(old) < 0]
    gains = [x for x, _, new in changes if new and rule.gain(new) > 0]
    alike = len({(old, new) for _, old, new in changes}) == 1
    return not alike and any(a != b for a in losses for b in gains)


def _check_parallel(dynamics: Dynamics) -> None:
    """Refuse rules that could change one site twice in a parallel step.

    Alternatives on the same sites are allowed, as only one of them fires.
    """
    if dynamics.dim != 1:
        raise InputError("parallel update is available in one dimension only")
    numbered = list(zip(dynamics.rules, dynamics.alternatives, strict=True))
    for (first, group), (second, other) in itertools.combinations_with_replacement(numbered, 2):
        needs = dict(first.pattern)
        shifts = {a - b for (a, _), _ in first.changes for (b, _), _ in second.changes}
        for shift in shifts - ({first.origin_of(second)} if group == other else set()):
            fits = _fits_beside(first, second, shift) and _fits_beside(second, first, -shift)
            if fits and all(needs.get((x + shift, y), s) == s for (x, y), s in second.pattern):
                raise InputError(
                    f"under parallel update, rules {first.text!r} and {second.text!r} could "
                    "change the same site at once: widen their patterns so that they cannot, or "
                    "to make them alternatives give them the same left side"
                )


def _fits_beside(rule: Rule, other: Rule, shift: int) -> bool:
    """Whether ``other`` fits with its origin ``shift`` from that of ``rule``, given any end."""
    if rule.at is None:
        return True
    at, left = rule.at + shift, rule.at >= 0
    if other.at is not None and (other.at >= 0) == left:
        return other.at == at
    return at + other.span[0] >= 0 if left else at + other.span[1] < 0
