"""All that a run has produced so far. Its size is fixed at the start."""

from typing import NamedTuple

import numpy as np

from klsmft.sim.bitwise.layers import WORD
from klsmft.sim.plan import Plan


class Record(NamedTuple):
    """The state of a run between two segments. Each array has the group as its first axis."""

    doublings: int
    """How often the run has been made twice as long, to meet a target error."""
    segments: int
    """How many segments are done since then."""
    lattices: np.ndarray
    """``[group, site, plane, word]``."""
    shifts: np.ndarray
    """``[group, layer, axis]``: a layer holds at position p what is truly at p + shift."""
    tallies: np.ndarray
    """``[group, block, kind, layer or site]``, summed over the measurements of each block."""
    snapshots: np.ndarray
    """``[group, snapshot, site, plane, word]``."""
    snapshot_shifts: np.ndarray
    """``[group, snapshot, layer, axis]``."""


def blank_record(plan: Plan) -> Record:
    """The record before the first segment, with empty lattices."""
    groups, words, circuit = plan.layout.groups, plan.layout.words, plan.circuit
    lattice, layers = (plan.sites, circuit.planes, words), WORD * words
    kinds = len(circuit.finders)
    return Record(
        doublings=0,
        segments=0,
        lattices=np.zeros((groups, *lattice), np.uint64),
        shifts=np.zeros((groups, layers, len(plan.cells)), np.int64),
        tallies=np.zeros((groups, plan.blocks, kinds, plan.counters), np.int64),
        snapshots=np.zeros((groups, plan.snapshots, *lattice), np.uint64),
        snapshot_shifts=np.zeros((groups, plan.snapshots, layers, len(plan.cells)), np.int64),
    )


def doubled(record: Record) -> Record:
    """Make room for as much again: merge the blocks in pairs, and keep every other snapshot."""

    def first_half(kept: np.ndarray) -> np.ndarray:
        return np.pad(kept, [(0, 0), (0, kept.shape[1])] + [(0, 0)] * (kept.ndim - 2))

    return record._replace(
        doublings=record.doublings + 1,
        segments=0,
        tallies=first_half(record.tallies[:, ::2] + record.tallies[:, 1::2]),
        snapshots=first_half(record.snapshots[:, 1::2]),
        snapshot_shifts=first_half(record.snapshot_shifts[:, 1::2]),
    )
