"""Counting, layer by layer, the places where a condition holds."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from klsmft.lattices.lattice import Size
from klsmft.lattices.patterns import Site
from klsmft.sim.bitwise.adder import score_digits
from klsmft.sim.bitwise.circuit import Bit, Circuit, Diagram, evaluator
from klsmft.sim.bitwise.layers import in_state


def tally(circuit: Circuit, shape: Size, lattice: jax.Array) -> jax.Array:
    """``[kind, layer]``: the places where the counted rules can act, then each species' sites."""
    if len(shape) > 2:
        return _on_crystal(circuit, shape, lattice)
    at, inside = _bordered(circuit, shape, lattice)

    def find(stencil: tuple[Site, ...], diagram: Diagram) -> jax.Array:
        return inside & _matches(diagram, lambda bit: at(stencil[bit[0]])[:, bit[1]])

    finders = [functools.partial(find, *finder) for finder in circuit.finders]
    return lax.map(lambda kind: _count(lax.switch(kind, finders)), jnp.arange(len(finders)))


def tally_by_site(circuit: Circuit, sites: jax.Array, lattice: jax.Array) -> jax.Array:
    """``[kind, site]``: in how many layers each condition holds at each site.

    This is the `tally` of an uneven lattice. ``sites`` are the `AliasTable.sites`.
    """
    stencils = sites.reshape(len(lattice), len(circuit.stencils), -1)

    def find(stencil: tuple[Site, ...], diagram: Diagram) -> jax.Array:
        def read(bit: Bit) -> jax.Array:
            if stencil[bit[0]] == (0, 0):
                return lattice[:, bit[1]]
            own = stencils[:, circuit.stencils.index(stencil), bit[0]]
            return lattice[:, bit[1]].at[own].get(mode="promise_in_bounds")

        return lax.population_count(_matches(diagram, read)).sum(-1, jnp.uint32)

    finders = [functools.partial(find, *finder) for finder in circuit.finders]
    return lax.map(lambda kind: lax.switch(kind, finders), jnp.arange(len(finders)))


def cells_of(shape: Size) -> Size:
    """The shape without the sites within a crystal's cell."""
    return shape[:-1] if len(shape) > 2 else shape


def _on_crystal(circuit: Circuit, shape: Size, lattice: jax.Array) -> jax.Array:
    """The `tally` of a crystal.

    A cell has many bonds but few different diagrams. So each diagram is compiled once, and the
    stencils are passed to it as data.
    """
    at, inside = _bordered(circuit, shape, lattice)
    species = range(1, 1 + len(circuit.finders) - len(circuit.counted))
    found = count_in_layers(jnp.stack([in_state(lattice, state) for state in species]))
    if not circuit.counted:
        return found
    of_rules = circuit.finders[: len(circuit.counted)]
    stencils, diagrams = (list(dict.fromkeys(each)) for each in zip(*of_rules, strict=True))
    move = np.array([stencils.index(stencil) for stencil, _ in of_rules])
    which = np.array([diagrams.index(diagram) for _, diagram in of_rules])
    named, planes = len(stencils[0]) - len(circuit.addends), lattice.shape[-2]

    def look(stencil: jax.Array) -> jax.Array:
        sites = [at(tuple(site)) for site in stencil]
        bits = [site[:, plane] for site in sites[:named] for plane in range(planes)]
        return jnp.stack(bits + score_digits(circuit.addends, sites[named:]))

    seen = lax.map(look, jnp.array(stencils, jnp.int32))

    def find(diagram: Diagram, move: jax.Array) -> jax.Array:
        def read(bit: Bit) -> jax.Array:
            row = min(bit[0], named) * planes + bit[1]
            return lax.dynamic_index_in_dim(seen[:, row], move, keepdims=False)

        return inside & _matches(diagram, read)

    finders = [functools.partial(find, diagram) for diagram in diagrams]
    counts = lax.map(lambda each: _count(lax.switch(each[0], finders, each[1])), (which, move))
    return jnp.vstack([counts, found])


def _bordered(circuit: Circuit, shape: Size, lattice: jax.Array) -> tuple[Callable[..., Any], Any]:
    """A function from a stencil's site to its states ``[cell, plane, word]``, and a mask of cells.

    The lattice gets a periodic border, so that a neighbour is a fixed distance away in the array.
    The mask is set for the real cells, and not for the border.
    """
    cells = cells_of(shape)
    offsets = np.reshape(circuit.stencils, (-1, len(shape)))[:, : len(cells)]
    low, border = (-offsets.min(axis=0)).tolist(), np.ptp(offsets, axis=0).tolist()
    sides = np.add(cells, border).tolist()
    pitches = [math.prod(sides[axis + 1 :]) for axis in range(len(cells))]
    length = _whole_bytes(cells[0] * pitches[0])
    rest: Any = jnp.arange(total := length + (border[0] + 1) * pitches[0], dtype=jnp.int32)
    source, real = 0 * rest, rest >= 0
    for side, before, pitch in zip(cells, low, pitches, strict=True):
        x, rest = jnp.divmod(rest, pitch)
        source, real = source * side + (x - before) % side, real & (x < side)
    if len(shape) > 2:
        source = jnp.ravel(source * shape[-1] + jnp.arange(shape[-1])[:, None])
    bordered = lattice.at[jnp.asarray(source, jnp.uint32)].get(mode="promise_in_bounds")

    def at(site: Site) -> jax.Array:
        start = sum(
            (x + before) * pitch for x, before, pitch in zip(site, low, pitches, strict=False)
        )
        if len(shape) == 2:
            return bordered[start:][:length]
        return lax.dynamic_slice_in_dim(bordered, start + site[-1] * total, length)

    none = lattice.dtype.type(0)
    return at, jnp.where(real, ~none, none)[:length, None]


def _matches(diagram: Diagram, read: Callable[[Bit], jax.Array]) -> Any:
    """The mask that is set where a diagram of a condition holds."""
    none = read((0, 0)).dtype.type(0)
    return evaluator(read, lambda leaf: ~none if leaf[0] else none)(diagram)


def count_in_layers(masks: jax.Array) -> jax.Array:
    """From masks ``[mask, site, word]``, the number of set sites, ``[mask, layer]``."""
    spare = _whole_bytes(masks.shape[1]) - masks.shape[1]
    return lax.map(_count, jnp.pad(masks, [(0, 0), (0, spare), (0, 0)]))


def _count(mask: jax.Array) -> jax.Array:
    """From ``[site, word]``, the number of set sites in each layer.

    Every fourth bit is added up in place, as a 4-bit counter that holds 15 sites; those are widened
    to bytes that hold 255. So the layers are taken apart only once in 255 sites.
    """
    ones = ~mask.dtype.type(0) // 0xFF

    def shifts(stop: int, step: int, axes: int) -> jax.Array:
        return jnp.arange(0, stop, step, dtype=mask.dtype).reshape(-1, *[1] * axes)

    nibbles = sum(part >> shifts(4, 1, 2) & 0x11 * ones for part in _parts(mask, 15))
    octets = sum(part >> shifts(8, 4, 3) & 0x0F * ones for part in _parts(nibbles, 17))

    def add(row: jax.Array, counts: jax.Array) -> jax.Array:
        counters = lax.dynamic_index_in_dim(octets, row, axis=2, keepdims=False)
        return counts + (counters >> shifts(8 * mask.itemsize, 8, 3) & 0xFF).astype(jnp.uint32)

    counts = jnp.zeros((mask.itemsize, 2, 4, mask.shape[-1]), jnp.uint32)
    counts = lax.fori_loop(jnp.uint32(0), jnp.uint32(len(mask) // 255), add, counts)
    return jnp.moveaxis(counts, -1, 0).ravel()


def _parts(array: Any, count: int) -> list[jax.Array]:
    """Cut the last axis but one into ``count`` equal parts."""
    size = array.shape[-2] // count
    return [array[..., i * size : (i + 1) * size, :] for i in range(count)]


def _whole_bytes(sites: int) -> int:
    """The number of sites, rounded up to a multiple of the 255 that one byte can count."""
    return sites + -sites % 255
