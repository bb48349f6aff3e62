"""The column of errors: which it is, and in what unit."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from klsmft.errors import InputError
from klsmft.studies.tables.columns import ERROR, bare_name, quantities_in, words_of


class Column(NamedTuple):
    heading: str
    cells: Sequence[str]
    values: np.ndarray

    @property
    def in_percent(self) -> bool:
        """Whether the heading says so."""
        return "%" in self.heading or bool(
            {"percent", "percentage", "pct"} & {*words_of(self.heading)}
        )

    @property
    def signed(self) -> np.ndarray:
        """The cells that end in %, whose values are shares already."""
        return np.array([cell.endswith("%") for cell in self.cells])


def error_column(
    headings: Sequence[str], measured: int, others: Collection[int] = ()
) -> int | None:
    """The column that is plainly the error of the measured one, and not that of the ``others``."""
    names, words = [bare_name(x) for x in headings], [set(words_of(x)) for x in headings]
    own = re.escape(names[measured])
    foreign = {word for each in words for word in each if quantities_in(word)}
    foreign = foreign.union(*(words[k] for k in others)) - {"percent", "pct"}
    foreign -= words[measured] | {"in", "of"}
    errors = [k for k, name in enumerate(names) if re.fullmatch(ERROR, name)]
    pattern = f"{own} (?:{ERROR})|(?:{ERROR}) (?:of )?{own}"
    named = [k for k, name in enumerate(names) if re.fullmatch(pattern, name)]
    named += [k for k in errors if own and words[k] >= set(names[measured].split())]
    found = named or [k for k in errors if words[k].isdisjoint(foreign)]
    if len(found) > 1:
        raise InputError(
            f"columns {found[0] + 1} and {found[1] + 1} could each be the error of "
            f"{headings[measured]!r:.40}: choose one by number (--error-column)"
        )
    if found and not named and found[0] - 1 in others and found[0] < measured:
        raise InputError(
            f"column {found[0] + 1} could be the error of the one before it or after it: "
            f"give --error-column {found[0] + 1} or --error-column none"
        )
    return found[0] if found else None


def absolute_errors(error: Column, measured: Column, in_workbook: bool) -> np.ndarray:
    """An error that is called relative, or is in per cent of a value that is not, is a share."""
    relative = bool({"rel", "relative", "fractional"} & {*words_of(error.heading)})
    unit = np.where(error.in_percent & ~error.signed, 0.01, 1)
    if not relative and (measured.in_percent or measured.signed.any()):
        return np.asarray(
            error.values * np.where(measured.signed, unit, np.where(error.signed, 100, 1))
        )
    if (
        in_workbook
        and error.in_percent
        and not (error.values >= 1).any()
        and not error.signed.any()
    ):
        raise InputError(
            f"a workbook stores 2% as 0.02, so {error.heading!r:.40} could be shares or per cent: "
            "call it 'relative error' if it is shares, or save the sheet as CSV"
        )
    share = error.signed | relative | error.in_percent
    return np.where(share, error.values * unit * abs(measured.values), error.values)
