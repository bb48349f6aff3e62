"""Which column of a table holds what."""

import re
import unicodedata
from collections.abc import Sequence

from klsmft.errors import InputError, unknown_name

_WORDS = {"density": {"density", "concentration", "rho", "ρ"}, "flux": {"flux", "flow", "current"}}
_WORDS_OF_RATES = {"rate": {"rate", "rates"}}
_SYMBOLS = {"density": {"c", "k"}, "flux": {"f"}, "rate": {"k", "q"}}
_IN_A_PAIR = {"flux": {"j", "q"}}  # in a wider table, these are more likely to be parameters
_ERROR = r"(?:std? ?|standard )?(?:error|err|uncertainty)|sem"
_UNIT = re.compile(r"\(.*?\)|\[.*?\]|\{.*?\}|\s(?:in|/)\s.*|[,/].*")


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
        own = (_WORDS | _WORDS_OF_RATES)[role]
        others = set().union(*(words for other, words in _WORDS.items() if other != role))
        tests = [
            [name in own for name in names],
            [_mentions(name, own) and not _mentions(name, others) for name in names],
            [name in symbols for name in names],
        ]
    return next(([i for i, hit in enumerate(test) if hit] for test in tests if any(test)), [])


def find_column(headings: Sequence[str], role: str, wanted: str | int | None) -> int:
    """The one column for a role, counted from 0."""
    found = matching_columns(headings, role, wanted)
    if len(found) == 1:
        return found[0]
    option = f"--{role}-column" if role in (*_SYMBOLS, "error", "weight") else "--parameter-column"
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


def error_column(headings: Sequence[str], flux: int) -> int | None:
    """The column that is plainly the error of the flux, if there is one."""
    names = [bare_name(heading) for heading in headings]
    own = re.escape(names[flux])
    for pattern in (f"{own} (?:{_ERROR})|(?:{_ERROR}) (?:of )?{own}", _ERROR):
        found = [place for place, name in enumerate(names) if re.fullmatch(pattern, name)]
        if len(found) > 1:
            raise InputError(
                f"columns {found[0] + 1} and {found[1] + 1} could each be the error of the flux: "
                "choose one by number (--error-column)"
            )
        if found:
            return found[0]
    return None


def bare_name(heading: str) -> str:
    """A heading in lower case, without its unit and punctuation."""
    spaced = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", heading[:200])
    )
    return " ".join(re.findall(r"[^\W_]+", _UNIT.sub(" ", spaced.casefold())))


def _mentions(name: str, words: set[str]) -> bool:
    is_error = re.search(rf"\b(?:{_ERROR}|std|sd|sigma)\b", name)
    return not is_error and not words.isdisjoint(name.split())
