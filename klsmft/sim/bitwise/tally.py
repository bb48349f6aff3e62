"""Counting, layer by layer, the places where a condition holds."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from klsmft.lattices.lattice import Size
from klsmft.lattices.patterns import Site
from klsmft.sim.bitwise.circuit import Bit, Circuit, Diagram, evaluator


def tally(circuit: Circuit, shape: Size, lattice: jax.Array, by_site: bool = False) -> jax.Array:
    """``[kind, layer]``: the places where the counted rules can act, then each species' sites.

    Or ``[kind, site]`` of a chain: the layers in which it can happen there.
    """
    offsets = np.reshape(circuit.stencils, (-1, 2))
    low, border = -offsets.min(axis=0), np.ptp(offsets, axis=0)
    # With a periodic border round the lattice, a neighbour is a fixed distance away in the array.
    pitch = int(shape[1] + border[1])
    length = _whole_bytes(shape[0] * pitch)
    x, y = jnp.divmod(jnp.arange(length + (int(border[0]) + 1) * pitch, dtype=jnp.int32), pitch)
    source = (x - int(low[0])) % shape[0] * shape[1] + (y - int(low[1])) % shape[1]
    none = lattice.dtype.type(0)
    inside = jnp.where((x < shape[0]) & (y < shape[1]), ~none, none)[:length, None]
    bordered = lattice.at[source.astype(jnp.uint32)].get(mode="promise_in_bounds")

    def find(stencil: tuple[Site, ...], diagram: Diagram) -> jax.Array:
        def read(bit: Bit) -> jax.Array:
            dx, dy = low + stencil[bit[0]]
            return bordered[dx * pitch + dy :][:length, bit[1]]

        return inside & evaluator(read, lambda leaf: ~none if leaf[0] else none)(diagram)

    finders = [functools.partial(find, *finder) for finder in circuit.finders]

    def count(kind: jax.Array) -> jax.Array:
        mask = lax.switch(kind, finders)
        return (
            lax.population_count(mask[: shape[0]]).sum(-1, jnp.uint32) if by_site else _count(mask)
        )

    return lax.map(count, jnp.arange(len(finders)))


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
    size = array.shape[-2] // count
    return [array[..., i * size : (i + 1) * size, :] for i in range(count)]


def _whole_bytes(sites: int) -> int:
    """Rounded up to a multiple of what a byte can count."""
    return sites + -sites % 255
