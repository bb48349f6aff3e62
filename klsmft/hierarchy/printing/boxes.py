"""Printed pieces that know their width, and how a long formula is broken into lines."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Box:
    """A piece of a formula. Its width is in characters, or for LaTeX an upper estimate in em."""

    source: str = ""
    width: float = 0
    tall: bool = False
    """Whether it is taller than a line, so that brackets around it must grow."""
    parts: tuple["Box", ...] = ()
    """The same piece as a row of smaller ones, for when it is too wide."""
    at_start: "Box | None" = None
    """For an operator before which a line may break: how it is written at the start of a line."""


def row(*boxes: Box) -> Box:
    """Boxes side by side."""
    source = "".join(box.source for box in boxes)
    return Box(source, sum(box.width for box in boxes), any(box.tall for box in boxes), boxes)


def joined(joint: Box, boxes: Iterable[Box]) -> Box:
    """Boxes with an operator between them."""
    return row(*[part for box in boxes for part in (joint, box)][1:])


def break_lines(formula: Box, room: float) -> list[str]:
    """Fill lines no wider than ``room``, taking apart only those boxes that fit on none."""
    lines: list[list[Box]] = [[]]
    used = 0.0
    for word in _words(_fitting(formula, room - 3)):
        if lines[-1] and word[0].at_start and used + row(*word).width > room:
            lines.append([])
            word[0], used = word[0].at_start, 0.0
        for box in word:
            if lines[-1] and used + box.width > room:  # a very long name, or a run of brackets
                lines.append([])
                used = 0.0
            lines[-1].append(box)
            used += box.width
    return [row(*line).source.rstrip() for line in lines]


def _fitting(box: Box, room: float) -> Iterator[Box]:
    """The box, taken apart until each piece fits in ``room`` or has no parts."""
    if box.width <= room or not box.parts:
        yield box
        return
    for place, part in enumerate(box.parts):
        beside = box.parts[max(place - 1, 0) : place + 2]
        if (
            part.at_start
            and part.source.strip() in ("+", "-")
            and any(b.width > room for b in beside)
        ):
            yield replace(part, width=math.inf)  # a term that is broken has its lines to itself
        else:
            yield from _fitting(part, room)


def _words(boxes: Iterable[Box]) -> list[list[Box]]:
    """The runs of boxes from one operator to the next."""
    words: list[list[Box]] = []
    for box in boxes:
        if box.at_start or not words:
            words.append([])
        words[-1].append(box)
    return words
