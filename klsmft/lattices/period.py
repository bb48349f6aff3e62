"""Periods: the cells after which an ordered state repeats, and the waves that fit in them."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.lattices.lattice import Lattice

Period = tuple[tuple[int, ...], ...]
"""The vectors of the larger cell, each as whole multiples of the lattice's own."""

MAX_CELLS = 64

SMALL_CELLS = (1, 2, 3, 4)
"""A wave *fits a small cell* if it repeats after so many cells."""


def one_cell(dim: int) -> Period:
    """The period of a uniform state."""
    return as_period(np.eye(dim, dtype=int))


def count_cells(period: Period) -> int:
    """The number of primitive cells in it."""
    return abs(round(np.linalg.det(np.array(period, float))))


def is_auto(period: Any) -> bool:
    """Whether the user leaves the period to be found."""
    return isinstance(period, str) and period == "auto"


def parse_period(period: Any, dim: int) -> Period:
    """A user's ``period=``: the cells along each vector, one number for all, or the new vectors.

    >>> parse_period(2, 2), parse_period([(1, 1), (1, -1)], 2)
    (((2, 0), (0, 2)), ((1, 1), (1, -1)))
    """
    try:
        shape = None if isinstance(period, str) else np.shape(period)
    except ValueError:
        shape = None
    if shape not in ((), (dim,), (dim, dim)):
        example = [
            "2",
            "(2, 2), or the new vectors [(1, 1), (1, -1)]",
            "(2, 2, 2), or the new vectors",
        ]
        raise InputError(
            f'period is "auto", or a number of cells for each direction, such as {example[dim - 1]}'
            f"; got {period!r:.60}"
        )
    given = np.array(period, object)
    if shape == (dim, dim):
        try:
            listed = [whole_number("period", x, -(10**400)) for x in given.flat]
        except InputError:
            raise InputError(
                f"the vectors of a period are whole numbers, got {period!r:.60}"
            ) from None
    else:
        listed = [whole_number("period", x, 1) for x in np.broadcast_to(given, dim)]
    if max(map(abs, listed)) <= MAX_CELLS:
        vectors = as_period(np.diag(listed) if len(listed) == dim else np.reshape(listed, shape))
        if count_cells(vectors) == 0:
            raise InputError(f"the vectors of the period must be independent, got {period!r:.60}")
        if count_cells(vectors) <= MAX_CELLS:
            return vectors
    raise TooLargeError(f"a period may have {MAX_CELLS} cells, got {period!r:.60}")


def stated_period(period: Period) -> Any:
    """The period as a user would give it.

    >>> stated_period(((2, 0), (0, 1))), stated_period(((3,),))
    ((2, 1), 3)
    """
    sides = tuple(np.diagonal(period).tolist())
    if min(sides) < 1 or np.count_nonzero(period) > len(sides):
        return period
    return sides if len(sides) > 1 else sides[0]


@functools.lru_cache(maxsize=64)
def members_of(period: Period) -> list[tuple[int, ...]]:
    """The primitive cells that make up the larger cell; for a box, in row-major order."""
    found: dict[tuple[int, ...], tuple[int, ...]] = {}
    for cell in itertools.product(range(count_cells(period)), repeat=len(period)):
        found.setdefault(_remainder(period, cell), cell)
        if len(found) == count_cells(period):
            break
    return list(found.values())


def member_of(period: Period, cells: np.ndarray) -> np.ndarray:
    """For each of ``cells[..., axis]``, the number of the member that is equivalent to it."""
    count, scaled = count_cells(period), _scaled_inverse(period)
    own, known = (
        (np.dot(each, scaled) % count) @ count ** np.arange(len(period))
        for each in (cells, members_of(period))
    )
    order = known.argsort()
    return np.asarray(order[np.searchsorted(known[order], own)])


def repeats_with(period: Period, translations: Any) -> bool:
    """Whether a state of that period is unchanged by each of these."""
    return not (np.dot(translations, _scaled_inverse(period)) % count_cells(period)).any()


def require_fitting(lattice: Lattice, period: Period) -> None:
    """Refuse a period that does not close round a finite lattice."""
    if not repeats_with(period, np.diag(lattice.cells[: lattice.dim])):
        raise InputError(
            f"period={stated_period(period)} does not fit a size of {lattice.stated_size}: the "
            "cells along each vector must be a multiple of it"
        )


def sublattices(lattice: Lattice, period: Period) -> np.ndarray:
    """For each site of a finite lattice, its number in the larger cell."""
    cells = np.indices(lattice.cells[: lattice.dim]).reshape(lattice.dim, -1).T
    return np.add.outer(member_of(period, cells) * lattice.classes, range(lattice.classes)).ravel()


def waves_in(period: Period) -> np.ndarray:
    """``[wave, axis]``: the phases k, from cell to cell, of the waves that repeat with the period.

    Each lies in (-π, π]. The first is k = 0, and of k and -k only one is listed.

    >>> waves_in(((1, 1), (1, -1))) / np.pi
    array([[0., 0.],
           [1., 1.]])
    """
    count = count_cells(period)
    every = np.array(list(itertools.product(range(count), repeat=len(period))))
    return _distinct_waves(every[~(every @ np.transpose(period) % count).any(1)], count)


@functools.cache
def small_waves(dim: int) -> np.ndarray:
    """As `waves_in`, for all waves that fit a small cell, those of the smallest cell first."""
    count = math.lcm(*SMALL_CELLS)
    each = (itertools.product(range(0, count, count // q), repeat=dim) for q in SMALL_CELLS)
    return _distinct_waves(np.array(list(itertools.chain(*each))), count)


def _distinct_waves(numbers: np.ndarray, count: int) -> np.ndarray:
    """The waves k = 2π numbers / count, with one of ±k. On a line, a second axis of 0 is added."""
    half = (count - 1) // 2
    both = ((numbers + half) % count - half, (half - numbers) % count - half)
    kept = dict.fromkeys(max(map(tuple, pair)) for pair in zip(*both, strict=True))
    return np.pad(2 * np.pi / count * np.array(list(kept)), [(0, 0), (0, numbers.shape[1] == 1)])


def as_period(vectors: Any) -> Period:
    return tuple(map(tuple, np.asarray(vectors).tolist()))


@functools.lru_cache(maxsize=64)
def _scaled_inverse(period: Period) -> np.ndarray:
    """The inverse times the number of cells, which is in whole numbers."""
    return np.asarray(np.linalg.inv(period) * count_cells(period)).round().astype(int)


def _remainder(period: Period, cell: tuple[int, ...]) -> tuple[int, ...]:
    return tuple((np.dot(cell, _scaled_inverse(period)) % count_cells(period)).tolist())


@functools.lru_cache(maxsize=1 << 14)
def locate(period: Period, cell: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """The member that is equivalent to a cell, and the whole periods between the two."""
    member = int(member_of(period, np.array(cell)))
    whole = np.subtract(cell, members_of(period)[member]) @ _scaled_inverse(period)
    return member, tuple((whole // count_cells(period)).tolist())
