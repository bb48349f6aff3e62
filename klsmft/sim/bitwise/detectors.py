"""The kernel's update with a log of every hop along the field, for time headways."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from klsmft.lattices.lattice import Size
from klsmft.models.chain import forward_bonds
from klsmft.models.dynamics import Dynamics
from klsmft.sim.bitwise.circuit import Circuit, compile_rules
from klsmft.sim.bitwise.kernel import draw_attempts, flipped, flips_of, parallel_step, unfused
from klsmft.sim.bitwise.layers import in_state
from klsmft.sim.bitwise.uneven import AliasTable

LOGGED = 2**13
"""The attempts in one call; under parallel update, about the sites times the steps."""


class Log(NamedTuple):
    """The possible hops of each attempt, or of each parallel step."""

    bonds: Any
    """``[attempt, hop]``: the bond that the hop would cross."""
    made: Any
    """``[attempt, hop, word]``: the layers in which a particle crossed that bond."""


def logged_run(
    dynamics: Dynamics, shape: Size, aliases: AliasTable | None, lattice: Any, table: Any, key: Any
) -> tuple[jax.Array, Log]:
    """Advance a chain by `LOGGED` attempts, without translating its layers, and log the hops."""
    circuit = compile_rules(dynamics, aliases is not None)
    update = _in_steps if dynamics.update == "parallel" else _by_attempts
    lattice, log = update(circuit, shape, aliases, lattice, table, key)
    return lattice, log._replace(bonds=log.bonds % shape[0])


def _by_attempts(
    circuit: Circuit, shape: Size, aliases: AliasTable | None, lattice: Any, table: Any, key: Any
) -> tuple[jax.Array, Log]:
    moves, sites, rows = draw_attempts(circuit, shape, aliases, key, jnp.uint64(0), LOGGED)
    item = functools.partial(lax.dynamic_index_in_dim, keepdims=False)

    def decide(lattice: Any, table: Any, sites: Any, row: Any) -> tuple[list[Any], list[Any]]:
        seen = [item(lattice, site) for site in sites]
        return seen, flips_of(circuit, seen, item(table, row))

    def attempt(lattice: Any, drawn: Any) -> tuple[Any, Any]:
        seen, flips = unfused(decide, lattice, table, *drawn)
        return flipped(circuit, lattice, drawn[0], flips), (seen, flips)

    lattice, (seen, flips) = lax.scan(attempt, lattice, (sites, rows))
    made: dict[int, Any] = {}
    for move, stencil in enumerate(circuit.stencils):
        for bond, layers in _hops(circuit, move, seen, flips).items():
            from_first = bond - stencil[0][0]
            made[from_first] = made.get(from_first, 0) | layers * (moves == move)[:, None]
    bonds = sites[:, :1].astype(int) + jnp.array(list(made))
    return lattice, Log(bonds, jnp.stack(list(made.values()), 1))


def _in_steps(
    circuit: Circuit, shape: Size, aliases: AliasTable | None, lattice: Any, table: Any, key: Any
) -> tuple[jax.Array, Log]:
    def step(old: Any, i: Any) -> tuple[Any, Any]:
        new, moves = parallel_step(circuit, shape, old, table, key, i, aliases)
        hops = (hop for k, each in enumerate(moves) for hop in _hops(circuit, k, *each).items())
        return new, functools.reduce(operator.or_, (jnp.roll(x, bond, 0) for bond, x in hops))

    lattice, made = lax.scan(step, lattice, jnp.arange(1 + LOGGED // shape[0], dtype=jnp.uint64))
    return lattice, Log(jnp.broadcast_to(jnp.arange(shape[0]), made.shape[:2]), made)


def _hops(circuit: Circuit, move: int, seen: list[Any], flips: list[Any]) -> dict[int, Any]:
    """For each bond, counted from the move's origin: the layers in which a particle crossed it."""
    stencil, rules, *_ = circuit.moves[move]
    fired = functools.reduce(
        operator.or_, (plane for x in flips for plane in jnp.unstack(x, axis=1))
    )
    hops: dict[int, Any] = {}
    for rule in rules:
        for bond in forward_bonds(rule):
            matches = (in_state(seen[stencil.index(site)], state) for site, state in rule.pattern)
            hops[bond] = hops.get(bond, 0) | functools.reduce(operator.and_, matches, fired)
    return hops
