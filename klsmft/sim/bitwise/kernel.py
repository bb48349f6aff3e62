"""The update itself, in JAX, on one group of layers: a lattice ``[site, plane, word]``.

Random-sequential update draws a true random order of attempts. `one_by_one` makes them in turn,
which is fastest on a CPU; `checkerboard` fires at once all that cannot interfere, which suits an
accelerator. Both give the same trajectory, bit for bit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from klsmft.lattices.lattice import Size
from klsmft.models.dynamics import Dynamics
from klsmft.sim.bitwise.adder import score_digits
from klsmft.sim.bitwise.circuit import SCORE, Bit, Circuit, Flip, compile_rules, evaluator
from klsmft.sim.bitwise.random_numbers import draw_places, draw_rows, random_words
from klsmft.sim.bitwise.tally import cells_of, tally, tally_by_site
from klsmft.sim.bitwise.uneven import AliasTable, draw_entries, level_rows, looked_up

CHUNK = 512
"""Attempts drawn at a time: few enough to stay in a core's first cache."""

SERIAL_PLATFORMS = ("cpu",)
"""The kinds of device on which attempts are made `one_by_one`."""

_FEW_MOVES = 8
"""Up to so many moves, a value is picked by comparisons, and beyond that from a table."""

CPU_OPTIONS = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_backend_optimization_level", 2),  # level 3 unrolls the loops over words, unvectorised
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),  # each core runs a group already
)


class Intervals(NamedTuple):
    """The random choices for some stretches of time, each with one entry per interval."""

    steps: Any
    """The number of attempts, or of parallel steps."""
    keys: Any
    """The start of its stream of random words."""
    movers: Any
    """``[interval, pass, word]``: the layers that are translated at its start."""
    shifts: Any
    """``[interval, pass, axis]``: how far they are translated."""


class Attempts(NamedTuple):
    """A chunk of the update order."""

    moves: jax.Array
    """``[attempt]``: which move is tried."""
    sites: jax.Array
    """``[attempt, slot]``: the sites of each stencil."""
    rows: jax.Array
    """The row of the acceptance table for each attempt."""


def run(
    dynamics: Dynamics, shape: Size, serial: bool, aliases: AliasTable | None, *arguments: Any
) -> Any:
    """The function that is compiled: `advance`, for one model and lattice.

    Rates and times are data, so new values need no new compile. Only an uneven lattice has
    ``aliases``, the table from which its attempts are drawn.
    """
    results = jax.jit(functools.partial(advance, dynamics, shape, serial))(aliases, *arguments)
    if not serial:
        return results
    # Compile it as one function. Otherwise XLA dispatches each operation by itself, which takes
    # longer than an attempt.
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def advance(
    dynamics: Dynamics,
    shape: Size,
    serial: bool,
    aliases: AliasTable | None,
    lattice: jax.Array,
    table: jax.Array,
    intervals: Intervals,
    count: int,
    unmeasured: int,
) -> tuple[jax.Array, jax.Array]:
    """Run ``count`` intervals, and add up the `tally` after all but the first ``unmeasured``."""
    circuit = compile_rules(dynamics, aliases is not None)
    fire, size = one_by_one if serial else checkerboard, min(CHUNK, 16 * len(lattice))

    def in_parallel(lattice: jax.Array, key: jax.Array, steps: jax.Array) -> jax.Array:
        def step(i: jax.Array, old: jax.Array) -> jax.Array:
            return parallel_step(circuit, shape, old, table, key, i, aliases)[0]

        return lax.fori_loop(jnp.uint64(0), steps, step, lattice)

    def in_random_order(lattice: jax.Array, key: jax.Array, steps: jax.Array) -> jax.Array:
        def chunk(carry: Any) -> Any:
            done, lattice = carry
            attempts = draw_attempts(circuit, shape, aliases, key, done, size)
            count = jnp.minimum(steps - done, size)
            return done + count, fire(circuit, lattice, table, attempts, count.astype(jnp.uint32))

        return lax.while_loop(lambda carry: carry[0] < steps, chunk, (jnp.uint64(0), lattice))[1]

    update = in_parallel if dynamics.update == "parallel" else in_random_order

    def interval(i: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        lattice, total = carry
        steps, key, movers, shifts = (values[i] for values in intervals)
        lattice = lattice if aliases else scramble(shape, lattice, movers, shifts)
        lattice = update(lattice, key, steps)

        def measure() -> jax.Array:
            if aliases:
                return total + tally_by_site(circuit, aliases.sites, lattice)
            return total + tally(circuit, shape, lattice)

        return lattice, lax.cond(i >= unmeasured, measure, lambda: total)

    counters = len(lattice) if aliases else 8 * lattice.itemsize * lattice.shape[-1]
    total = jnp.zeros((len(circuit.finders), counters), jnp.int64)
    return lax.fori_loop(0, count, interval, (lattice, total))


def scramble(shape: Size, lattice: jax.Array, movers: jax.Array, shifts: jax.Array) -> jax.Array:
    """Translate random subsets of the layers.

    That changes nothing physical. Without it, layers that share an update order would meet the same
    attempts at the same places, and in the end become copies of each other.
    """
    cells = [grid.ravel() for grid in jnp.indices(shape, jnp.uint32)]
    within = [cells.pop()] if len(shape) > 2 else []

    def translate(i: jax.Array, lattice: jax.Array) -> jax.Array:
        source = _site(shape, [x + shifts[i, k] for k, x in enumerate(cells)] + within)
        return lattice & ~movers[i] | lattice.at[source].get(mode="promise_in_bounds") & movers[i]

    return lax.fori_loop(0, len(movers), translate, lattice)


def draw_attempts(
    circuit: Circuit, shape: Size, aliases: AliasTable | None, key: Any, first: Any, count: int
) -> Attempts:
    """``count`` attempts of the stream that starts at ``key``, from number ``first`` on."""

    def words(key: Any, first: Any, second: int = 0) -> Any:
        return random_words(key, 2 * (first + jnp.arange(count, dtype=jnp.uint64)) + second)

    # Each stage is unfused, or XLA would draw the words anew for each slot of the stencil.
    variates = words(key, first, 1)
    if aliases:
        entries = unfused(draw_entries, aliases, words(key, first), words(~key, first))
        rows = level_rows(looked_up(aliases.level, entries), variates)
        return Attempts(entries % len(circuit.moves), looked_up(aliases.sites, entries), rows)
    place = functools.partial(draw_places, moves=len(circuit.stencils), cells=cells_of(shape))
    move, *cell = unfused(place, unfused(words, key, first))
    offsets = np.moveaxis(np.array(circuit.stencils) % shape, -1, 0).astype(np.uint32)
    steps = [_of_move(move[:, None], each) for each in offsets]
    moved = [x[:, None] + step for x, step in zip(cell, steps, strict=False)]
    sites = _site(shape, moved + steps[len(cell) :])
    return Attempts(move, sites, draw_rows(variates, move))


def one_by_one(
    circuit: Circuit, lattice: jax.Array, table: jax.Array, attempts: Attempts, count: jax.Array
) -> jax.Array:
    """Make the first ``count`` attempts in turn."""
    item = functools.partial(lax.dynamic_index_in_dim, keepdims=False)
    # The loop's overhead is a third of a simple attempt, so each turn makes several. Attempts
    # beyond the count get the table's last row, which no layer accepts.
    several = 8 if len(circuit.leaves) <= 8 else 1
    wanted = jnp.arange(len(attempts.rows), dtype=jnp.uint32) < count
    rows = jnp.where(wanted, attempts.rows, np.uint32(len(table) - 1)).reshape(-1, several)
    sites = attempts.sites.reshape(*rows.shape, -1)

    def decide(k: int, lattice: Any, table: Any, sites: Any, rows: Any, i: Any) -> list[Any]:
        stencil = [item(lattice, site) for site in item(sites, i)[k]]
        return flips_of(circuit, stencil, item(table, item(rows, i)[k]))

    def turn(i: Any, lattice: Any) -> Any:
        for k in range(several):
            # If this were fused with the writes, XLA would copy the whole lattice for each.
            flips = unfused(functools.partial(decide, k), lattice, table, sites, rows, i)
            lattice = flipped(circuit, lattice, item(sites, i)[k], flips)
        return lattice

    return lax.fori_loop(jnp.uint32(0), (count + several - 1) // several, turn, lattice)


def flipped(circuit: Circuit, lattice: Any, sites: Any, flips: list[Any]) -> Any:
    """The lattice after one attempt, whose stencil is on these sites."""
    for site, flip in zip(sites, circuit.flip_of_slot, strict=False):
        new = lax.dynamic_index_in_dim(lattice, site, keepdims=False) ^ flips[flip]
        lattice = lax.dynamic_update_index_in_dim(lattice, new, site, 0)
    return lattice


def checkerboard(
    circuit: Circuit, lattice: jax.Array, table: jax.Array, attempts: Attempts, count: jax.Array
) -> jax.Array:
    """Make the first ``count`` attempts in rounds, many at once.

    An attempt waits for a later round as long as it shares a site with an earlier one that waits or
    fires in this round.
    """
    sites, accept = attempts.sites.T, table[attempts.rows]
    order = jnp.arange(sites.shape[1], dtype=jnp.uint32)

    def fire(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        lattice, waiting = carry
        claims = jnp.broadcast_to(jnp.where(waiting, order, count), sites.shape)
        earliest = jnp.full(len(lattice), count).at[sites].min(claims)
        ready = waiting & (earliest[sites] == order).all(axis=0)
        flips = flips_of(circuit, list(lattice[sites]), accept)
        for at, flip in zip(sites, circuit.flip_of_slot, strict=False):
            target = jnp.where(ready, at, len(lattice))
            lattice = lattice.at[target].set(lattice[at] ^ flips[flip], mode="drop")
        return lattice, waiting & ~ready

    return lax.while_loop(lambda carry: carry[1].any(), fire, (lattice, order < count))[0]


def parallel_step(
    circuit: Circuit,
    shape: Size,
    old: Any,
    table: Any,
    key: Any,
    i: Any,
    aliases: AliasTable | None,
) -> tuple[jax.Array, list[tuple[list[jax.Array], list[jax.Array]]]]:
    """The ring after step ``i`` of parallel update, in which every match fires with its chance.

    It also returns, for each move, the sites that the move read and the bits that it flipped.
    """
    place, reach = jnp.arange(shape[0], dtype=jnp.uint64), np.abs(circuit.stencils).max()
    reach = max([reach, *(abs(x) for move in circuit.moves for x in move.rivals)])

    def bordered(lattice: Any) -> Any:
        return jnp.pad(lattice, [(reach, reach), (0, 0), (0, 0)], "wrap")

    def shifted(lattice: Any, x: int) -> Any:
        return lattice[reach + x :][: shape[0]]

    def decide(move: int, around: Any, changed: Any, table: Any, rows: Any) -> list[Any]:
        accept = looked_up(table, rows)
        for x in circuit.moves[move].rivals:
            for plane in jnp.unstack(shifted(changed, x), axis=1):
                accept &= ~plane[:, None]
        seen = [shifted(around, x) for x, _ in circuit.stencils[move]]
        return flips_of(circuit, seen, accept, circuit.flips_by_move[move])

    around, changed, made = bordered(old), jnp.zeros_like(old), []
    for move, (stencil, _, rivals, _) in enumerate(circuit.moves):
        words = random_words(key, (i * len(circuit.moves) + move) * shape[0] + place)
        levels = aliases and aliases.level[move :: len(circuit.moves)]
        rows = level_rows(levels, words) if aliases else draw_rows(words, move)
        inputs = around, bordered(changed) if rivals else None, table, rows
        flips = unfused(functools.partial(decide, move), *inputs)
        for (x, _), flip in zip(stencil, flips, strict=False):
            changed ^= jnp.roll(flip, x, axis=0)
        made.append(([shifted(around, x) for x, _ in stencil], flips))
    return old ^ changed, made


def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function so that XLA neither copies it into its users nor fuses it with its inputs."""
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")


def flips_of(
    circuit: Circuit, stencil: list[jax.Array], accept: jax.Array, flips: tuple[Flip, ...] = ()
) -> list[jax.Array]:
    """The bits ``[..., plane, word]`` that an attempt flips, for each `Flip`.

    Args:
        circuit: the rules.
        stencil: the site ``[..., plane, word]`` in each slot.
        accept: ``[..., leaf, word]``, a row of the acceptance table.
        flips: by default those of the circuit.
    """

    def leaf(rates: Any) -> Any:
        if rates in circuit.leaves:
            return accept[..., circuit.leaves.index(rates), :]
        return jnp.zeros_like(accept[..., 0, :])

    digits = score_digits(circuit.addends, stencil[len(stencil) - len(circuit.addends) :])

    def read(bit: Bit) -> jax.Array:
        return digits[bit[1]] if bit[0] == SCORE else stencil[bit[0]][..., bit[1], :]

    none = accept.dtype.type(0)
    matches, accepts = evaluator(read, lambda x: ~none if x[0] else none), evaluator(read, leaf)
    return [
        jnp.stack([matches(rule) & accepts(rate) for rule, rate in flip], axis=-2)
        for flip in flips or circuit.flips
    ]


def _of_move(move: jax.Array, values: np.ndarray) -> Any:
    """``values[move]``, for moves ``[attempt, 1]`` and values ``[move, slot]``."""
    if len(values) > _FEW_MOVES:
        return looked_up(jnp.asarray(values), move[:, 0])
    chosen: Any = values[0]
    for number in np.flatnonzero((values != values[0]).any(axis=1)):
        chosen = jnp.where(move == np.uint32(number), values[number], chosen)
    return chosen


def _site(shape: Size, place: list[Any]) -> jax.Array:
    """The number of the site at these unsigned coordinates, each less than twice its side.

    min(x, x - side) is x modulo the side, because an unsigned difference below 0 is huge.
    """
    number = jnp.minimum(place[0], place[0] - shape[0])
    for x, side in zip(place[1:], shape[1:], strict=True):
        number = number if side == 1 else number * side + jnp.minimum(x, x - side)
    return number
