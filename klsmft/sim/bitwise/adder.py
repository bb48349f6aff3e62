"""The score of a move's neighbours in every layer at once, as a word for each binary digit.

This is a carry-save adder. Each neighbour adds a word to the column of each binary digit that its
weight can have. Three words in a column are then replaced by their sum a ^ b ^ c, and a carry
majority(a, b, c) in the next column, until each column has one word left.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

from klsmft.sim.bitwise.layers import in_state

Addends = tuple[tuple[int, ...], ...]
"""``[neighbour, state]``: what a neighbour in that state adds to the score."""


def count_digits(addends: Addends) -> int:
    """The number of binary digits of the largest possible score."""
    return sum(map(max, addends)).bit_length()


def score_digits(addends: Addends, neighbours: Sequence[Any]) -> list[Any]:
    """The score's digits ``[..., word]``, lowest first, from neighbours ``[..., plane, word]``."""
    columns: list[list[Any]] = [[] for _ in range(count_digits(addends) + 1)]
    for weights, site in zip(addends, neighbours, strict=True):
        for digit, column in enumerate(columns):
            if masks := [in_state(site, s) for s, w in enumerate(weights) if w >> digit & 1]:
                column.append(functools.reduce(operator.or_, masks))
    for column, carries in itertools.pairwise(columns):
        while len(column) > 1:
            a, b, *third = column[:3]
            del column[:3]
            total, carry = a ^ b, a & b
            for c in third:
                total, carry = total ^ c, carry | total & c
            column.append(total)
            carries.append(carry)
    return [column[0] if column else neighbours[0][..., 0, :] & 0 for column in columns[:-1]]


def has_value(digits: Sequence[Any], values: Sequence[int]) -> Any:
    """The mask of the layers whose score is one of these."""
    cubes = ([d if value >> p & 1 else ~d for p, d in enumerate(digits)] for value in values)
    return functools.reduce(operator.or_, (functools.reduce(operator.and_, c) for c in cubes))
