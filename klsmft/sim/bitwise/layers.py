"""Many lattices in one array: bit j of word w of every site is *layer* 64w + j, one lattice.

The layers of a *group* share one update order; groups are independent, and run side by side.
"""

import functools
import math
import operator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

WORD = 64
MAX_WORDS = 8
"""The most words in a group: one cache line for each site."""


@dataclass(frozen=True)
class LayerLayout:
    """Which layer holds each replica of each point. It never depends on the machine.

    Replica r is in ensemble ``r % ensembles``. Ensembles share no group, so are independent.
    """

    points: int
    replicas: int
    ensembles: int

    @property
    def _ensemble_layers(self) -> int:
        return self.points * math.ceil(self.replicas / self.ensembles)

    @property
    def _ensemble_groups(self) -> int:
        at_least = 2 if self.ensembles == 1 and self._ensemble_layers > WORD else 1
        return max(at_least, math.ceil(self._ensemble_layers / (MAX_WORDS * WORD)))

    @property
    def groups(self) -> int:
        """The number of independent update orders."""
        return self.ensembles * self._ensemble_groups

    @property
    def words(self) -> int:
        """The words in a group: 1, 2 or 8. With vector registers, 8 take no longer than 3."""
        needed = math.ceil(self._ensemble_layers / self._ensemble_groups / WORD)
        return needed if needed <= 2 else MAX_WORDS

    @cached_property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The group and the layer, each ``[replica, point]``."""
        turn, ensemble = np.divmod(np.arange(self.replicas)[:, None], self.ensembles)
        place = turn * self.points + np.arange(self.points)
        group, layer = np.divmod(place, math.ceil(self._ensemble_layers / self._ensemble_groups))
        return ensemble * self._ensemble_groups + group, layer

    def members(self, group: int) -> tuple[np.ndarray, np.ndarray]:
        """The replicas and points in a group, in the order of their layers."""
        replica, point = np.nonzero(self.positions[0] == group)
        return replica, point


class OneWordEach(LayerLayout):
    """The layout of an uneven lattice: each ensemble of each point is a group of one word."""

    @property
    def groups(self) -> int:
        return self.points * self.ensembles

    @property
    def words(self) -> int:
        return 1

    @cached_property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        layer, ensemble = np.divmod(np.arange(self.replicas)[:, None], self.ensembles)
        group = np.arange(self.points) * self.ensembles + ensemble
        return group, np.broadcast_to(layer, group.shape)


class Independent(LayerLayout):
    """The event-driven engine's layout: each replica is an ensemble, and groups only store them."""

    @cached_property
    def _packed(self) -> LayerLayout:
        return LayerLayout(self.points, self.replicas, 1)

    @property
    def groups(self) -> int:
        return self._packed.groups

    @property
    def words(self) -> int:
        return self._packed.words

    @cached_property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        return self._packed.positions


def count_planes(states: int) -> int:
    """The binary digits that a site with so many states needs. Each is kept in a *plane*."""
    return (states - 1).bit_length()


def pack(bits: np.ndarray, words: int) -> np.ndarray:
    """Booleans ``[..., layer]`` as words ``[..., word]``; spare layers hold 0."""
    packed = np.zeros((*bits.shape[:-1], 8 * words), np.uint8)
    packed[..., : (bits.shape[-1] + 7) // 8] = np.packbits(bits, axis=-1, bitorder="little")
    return packed.view(np.uint64)


def for_kernel(words: np.ndarray) -> np.ndarray:
    """View groups of 8 words as 64 bytes, since XLA vectorises a loop only over the bytes."""
    return words.view(np.uint8) if words.shape[-1] == MAX_WORDS else words


def unpack(words: np.ndarray) -> np.ndarray:
    """Words ``[..., word]`` as bits ``[..., layer]``."""
    return np.unpackbits(np.ascontiguousarray(words).view(np.uint8), axis=-1, bitorder="little")


def states_in(lattices: np.ndarray, group: np.ndarray, layer: np.ndarray) -> np.ndarray:
    """From ``[group, ..., plane, word]``, the states ``[*layer.shape, ...]`` of these layers."""
    octets = lattices.view(np.uint8)[group, ..., layer // 8]
    place = np.expand_dims(layer % 8, tuple(range(layer.ndim, octets.ndim))).astype(np.uint8)
    bits = octets >> place & 1
    return sum((bits[..., p] << p for p in range(1, bits.shape[-1])), bits[..., 0])


def put_in_layer(lattices: np.ndarray, layer: int, states: np.ndarray) -> None:
    """Write the states ``[..., site]`` into one layer of ``[..., site, plane, word]``."""
    octets, place = lattices.view(np.uint8)[..., layer // 8], int(layer) % 8
    for plane in range(octets.shape[-1]):
        octets[..., plane] ^= (octets[..., plane] ^ states >> plane << place) & 1 << place


def in_state(lattice: Any, state: int) -> Any:
    """From ``[..., plane, word]``, the mask ``[..., word]`` of the sites that are in ``state``."""
    planes = (lattice[..., plane, :] for plane in range(lattice.shape[-2]))
    bits = (bit if state >> plane & 1 else ~bit for plane, bit in enumerate(planes))
    return functools.reduce(operator.and_, bits)
