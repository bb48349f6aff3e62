"""Which column of a table holds what."""

import re
import unicodedata
from collections.abc import Sequence

from klsmft.errors import InputError, unknown_name

_WORDS = {
    "density": {"density", "concentration", "rho", "ρ"},
    "flux": {"flux", "flow", "current"},
    "speed": {"speed", "velocity"},
    "rate": {"rate", "rates"},
    "profile": {"density", "rho", "ρ", "occupancy", "count", "counts", "reads", "footprints"},
}
_RIVALS = ("density", "flux", "speed")
"""A heading that mentions one of these is not taken for another."""
_SYMBOLS = {
    "density": {"c", "k"},
    "flux": {"f"},
    "speed": {"v"},
    "rate": {"k", "q"},
    "profile": set(),
}
_OPTIONS = {"label": "--by", "ignored": "--ignore-column", "condition": "--where"}
_IN_A_PAIR = {"flux": {"j", "q"}}  # in a wider table, these are more likely to be parameters
_PLAIN = {"mean", "average", "avg", "measured", "observed", "traffic", "particle", "vehicle"}
_CONSTANTS = re.compile(r"\b(?:jam|crit(?:ical)?|m(?:ax|in)(?:imum|imal)?|free|limit|capacity)\b")
"""Words that make a heading, such as "jam density", that of a constant and not of a measurement."""
ERROR = (
    r"(?:(?:rel(?:ative)?|percent(?:age)?|pct) )?"
    r"(?:(?:std? ?|standard )?(?:error|err|uncertainty)|sem)(?: percent| pct| rel)?"
)
"""The pattern of a `bare_name` that means a standard error."""
_UNIT = re.compile(r"\(.*?\)|\[.*?\]|\{.*?\}|\s(?:in|/)\s.*|[,/].*", re.IGNORECASE)


def matching_columns(headings: Sequence[str], role: str, wanted: str | int | None) -> list[int]:
    """The columns that match best: by the user's choice if there is one, or else by the role.

    >>> matching_columns(["Speed", "FLOW (veh/h)", "flow error"], "flux", None)
    [1]
    """
    names = [bare_name(heading) for heading in headings]
    if wanted is not None:
        text = str(wanted).strip()
        tests = [
            [isinstance(wanted, str) and heading == text for heading in headings],
            [str(place) == text for place in range(1, len(headings) + 1)],
            [heading.casefold() == text.casefold() for heading in headings],
            [name == bare_name(text) != "" for name in names],
        ]
    else:
        symbols = _SYMBOLS[role] | (_IN_A_PAIR.get(role, set()) if len(names) == 2 else set())
        own = _WORDS[role]
        others = set().union(*(_WORDS[other] for other in _RIVALS)) - own
        near = [_mentions(name, own) and not _mentions(name, others) for name in names]
        tests = [
            [name in own for name in names],
            [
                hit and name.split()[0] in own | _PLAIN
                for hit, name in zip(near, names, strict=True)
            ],
            [hit or name in symbols for hit, name in zip(near, names, strict=True)],
        ]
    return next(([i for i, hit in enumerate(test) if hit] for test in tests if any(test)), [])


def find_column(headings: Sequence[str], role: str, wanted: str | int | None) -> int:
    """The index of the one column for a role. If there is none or several, the user is asked."""
    found = matching_columns(headings, role, wanted)
    if len(found) == 1:
        return found[0]
    own = role in (*_SYMBOLS, "error", "weight", "gene", "site")
    option = f"--{role}-column" if own else _OPTIONS.get(role, "--parameter-column")
    remedy = f"choose one by heading or number ({option})"
    if found:
        listed = " and ".join(f"{place + 1} ({headings[place]!r:.40})" for place in found[:4])
        raise InputError(f"columns {listed} could each be the {role}: {remedy}")
    named = [heading[:40] for heading in headings[:30] if heading]
    if not named:
        raise InputError(
            f"the {len(headings)} columns have no headings, so for the {role} {remedy}"
        )
    if wanted is not None:
        raise unknown_name("column", wanted, named)
    raise InputError(f"none of the columns ({', '.join(named)}) is called {role}: {remedy}")


def quantities_in(text: str) -> list[str]:
    """The quantities (density, flux, speed, rate) that a text mentions, in their order there."""
    words = _WORDS | {"density": _WORDS["density"] | {"occupancy"}}
    return [
        role for word in words_of(text, 500) for role in (*_RIVALS, "rate") if word in words[role]
    ]


def bare_name(heading: str) -> str:
    """A heading in lower case, without its unit and punctuation."""
    return " ".join(words_of(_UNIT.sub(" ", unicodedata.normalize("NFKC", heading[:200]))))


def words_of(text: str, most: int = 200) -> list[str]:
    """The words in the first ``most`` characters, in lower case. camelCase is split too."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", text[:most]))
    return re.findall(r"[^\W_]+", spaced.casefold())


def is_error(name: str) -> bool:
    """Whether a `bare_name` is that of some measure of scatter."""
    return bool(re.search(rf"\b(?:{ERROR}|std|sd|se|sigma)\b", name))


def _mentions(name: str, words: set[str]) -> bool:
    """Whether a `bare_name` has one of the words, and is not that of an error or a constant."""
    return not (is_error(name) or _CONSTANTS.search(name) or words.isdisjoint(name.split()))
