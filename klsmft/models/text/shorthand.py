"""Rules as they are written on a blackboard, spelled out as plain ones.

    a10b -> a01b        a letter is a site in any state, and in the rate that state's number
    [12]0 -> 01         a class is a site in any of these states; [^2] in any but those
    10 <-> 01           both ways, with a rate for each
    symmetry=           also the mirror images, or the rotations

Nothing else in klsmft sees any of this.
"""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from klsmft.errors import InputError, TooLargeError, unknown_name
from klsmft.models.rates.expressions import with_numbers
from klsmft.models.rules import ARROW, RateSpec, rate_and_displacement, read_sides

Marks = list[list[str]]
"""One side of a rule, row by row. A mark is a digit, a letter, a class, * or |."""

Image = tuple[int, int, bool]
"""A reflection or rotation: the signs of x and y, and whether the two are then swapped."""

_ALL = [(x, y, swap) for swap in (False, True) for y in (1, -1) for x in (1, -1)]
SYMMETRIES: dict[str | None, list[Image]] = {
    None: _ALL[:1],
    "mirror": _ALL[:2],
    "mirror-across": _ALL[:3:2],
    "rotations": [(x, y, swap) for x, y, swap in _ALL if (x == y) != swap],
    "all": _ALL,
}

_BOTH_WAYS = re.compile(r"<\s*+[-−–—=]++\s*+>|[↔⟷⇌⇄⇔⟺]")
CLAUSE = re.compile(r"\s(?:on\s+(\S.*)|from\s+(\S+)\s+to\s+(\S+)\s*)$", re.DOTALL)
_MARK = re.compile(r"\[\^?[0-9]+\]|\S")
_LIKE_DIGITS = "oOοΟоОlI"


class Shorthand(NamedTuple):
    """One direction of a written rule."""

    written: str
    before: Marks
    after: Marks
    spec: RateSpec

    @property
    def direction(self) -> str:
        """Its text in a standard spelling, with a single arrow."""
        return " -> ".join("/".join(map("".join, side)) for side in (self.before, self.after))

    @property
    def letters(self) -> set[str]:
        return {mark for row in self.before for mark in row if mark.isalpha()}

    @property
    def digits(self) -> set[int]:
        """The states that it names."""
        marks = "".join(itertools.chain(*self.before, *self.after))
        return set(map(int, re.findall("[0-9]", marks)))

    def choices(self, states: int) -> dict[Any, list[str]]:
        """The states that each letter can have, and each class, which is keyed by its place."""
        found: dict[Any, list[str]] = {}
        for y, row in enumerate(self.before):
            for x, mark in enumerate(row):
                every = list(map(str, range(states)))
                if mark.isalpha():
                    found[mark] = every
                elif len(mark) > 1:
                    found[y, x] = [s for s in every if (s in mark) != ("^" in mark)]
        return found

    def count(self, states: int) -> int:
        """The most plain rules that it stands for."""
        return math.prod(map(len, self.choices(states).values()))

    def spelled_out(self, states: int, image: Image) -> Iterator[tuple[str, RateSpec]]:
        """The plain rule and its rate, for each choice of states that changes anything."""
        choices, (rate, stated) = self.choices(states), rate_and_displacement(self.spec)
        if is_plain(self.written) and image == _ALL[0]:
            yield self.written, self.spec
            return
        for chosen in itertools.product(*choices.values()):
            given = dict(zip(choices, chosen, strict=True))
            before, after = (_text(side, given, image) for side in (self.before, self.after))
            if before != after or not choices:
                spec: Any = with_numbers(rate, given)
                if stated is not None:
                    spec = {"rate": spec, "displacement": self._turned(stated, image)}
                yield f"{before} -> {after}", spec

    def _turned(self, displacement: Any, image: Image) -> Any:
        """A stated displacement, as it is in that image of the rule."""
        if image[2] and len(self.before) > 1:
            raise InputError("a stated displacement cannot be rotated: write each direction out")
        return _times(0 if image[2] else image[0], displacement)


def is_plain(text: str) -> bool:
    """Whether a rule has no letter, class or ``<->``."""
    return not (_BOTH_WAYS.search(text) or "[" in text or any(map(str.isalpha, text)))


def is_one_way(text: str) -> bool:
    """Whether a rule has no ``<->``."""
    return not _BOTH_WAYS.search(text)


def split_clause(text: Any) -> tuple[Any, str]:
    """Split a rule or a pattern from its clause, such as `` on A-B``, which may be empty."""
    found = CLAUSE.search(text) if isinstance(text, str) and len(text) < 2000 else None
    return (text[: found.start()], unicodedata.normalize("NFC", found[0])) if found else (text, "")


def read_shorthand(text: str, spec: Any) -> list[Shorthand]:
    """The rule, and with ``<->`` also its reverse. A single rate is used for both directions."""
    reversible = isinstance(text, str) and bool(_BOTH_WAYS.search(text))
    one_way = _BOTH_WAYS.sub("->", text) if reversible else text
    sides = ARROW.split(one_way) if isinstance(text, str) else []
    if len(sides) != 2:
        raise InputError("write a rule as two patterns with -> between them, such as '10 -> 01'")
    before, after = ([_MARK.findall("".join(r.split())) for r in x.split("/")] for x in sides)
    forwards = _checked(Shorthand(text, before, after, spec))
    if not reversible:
        return [forwards]
    if isinstance(spec, list | tuple):
        if len(spec) != 2:
            raise InputError(f"<-> takes one rate or two, got {len(spec)}")
        spec, back = spec
    else:
        _, stated = rate_and_displacement(spec)
        back = spec if stated is None else {**spec, "displacement": _times(-1, stated)}
    return [forwards._replace(spec=spec), _checked(Shorthand(text, after, before, back))]


def images_of(symmetry: str | None, dim: int) -> list[Image]:
    """The reflections and rotations of a symmetry, starting with the identity."""
    if symmetry not in tuple(SYMMETRIES):
        raise unknown_name("symmetry", symmetry, filter(None, SYMMETRIES))
    if dim == 1 and symmetry not in (None, "mirror"):
        raise InputError(f'symmetry="{symmetry}" needs dim=2; a chain has only "mirror"')
    return SYMMETRIES[symmetry]


def require_few(rules: Sequence[Shorthand], states: int, images: int, most: int) -> None:
    """Refuse shorthand that stands for too many plain rules, before any is spelled out."""
    if (count := images * sum(rule.count(states) for rule in rules)) > most:
        longest = max(rules, key=lambda rule: rule.count(states)).written
        raise TooLargeError(
            f"the model stands for {count:,} plain rules, and the limit is {most:,}; "
            f"rule {longest!r:.80} has the most"
        )


def _checked(rule: Shorthand) -> Shorthand:
    """Refuse a rule of the wrong shape, or whose right side does not follow from its left."""

    def shape(side: Marks) -> str:
        return "/".join("".join("0" if _is_variable(m) else m for m in row) for row in side)

    for letter in filter(_LIKE_DIGITS.__contains__, rule.written):
        raise InputError(f"it contains {letter!r}, which looks like a digit: take another letter")
    try:
        read_sides([shape(rule.before), shape(rule.after)])
    except InputError as error:
        if error.args[0].startswith("pattern "):  # its letters have been replaced by zeros
            hint = "use digits, letters, classes such as [12] or [^0], * and / between rows"
            stray = re.search(r"contains '.*?'|has an empty row", error.args[0])
            raise InputError(f"a pattern {stray[0] if stray else 'is unclear'}: {hint}") from None
        raise
    for old, new in zip(itertools.chain(*rule.before), itertools.chain(*rule.after), strict=True):
        if (new.isalpha() and new not in rule.letters) or (len(new) > 1 and new != old):
            raise InputError(
                f"it is not clear which state {new} stands for after the move. Name that site on "
                "the left, as in 'a0 -> 0a', and restrict it in the rate, as in (a != 2) * q"
            )
    return rule


def _is_variable(mark: str) -> bool:
    return mark.isalpha() or len(mark) > 1


def _text(side: Marks, given: Mapping[Any, str], image: Image) -> str:
    """One side of a rule in that image, with the given states in place of letters and classes."""
    along, across, swap = image
    rows: Any = [
        [given.get((y, x) if len(mark) > 1 else mark, mark) for x, mark in enumerate(row)][::along]
        for y, row in enumerate(side)
    ][::across]
    return "/".join(map("".join, zip(*rows, strict=True) if swap else rows))


def _times(sign: int, displacement: Any) -> Any:
    """The displacement times the sign. An invalid one is left for `parse_rule` to refuse."""
    if isinstance(displacement, list | tuple):
        return [_times(sign, step) for step in displacement]
    return sign * displacement if type(displacement) is int else displacement
