"""The column of errors: which it is, and in what unit."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from klsmft.errors import InputError
from klsmft.studies.tables.columns import ERROR, bare_name, quantities_in, words_of


class Column(NamedTuple):
    """One column: its heading, its cells as they were written, and their values."""

    heading: str
    cells: Sequence[str]
    values: np.ndarray

    @property
    def in_percent(self) -> bool:
        """Whether the heading says that the values are in per cent."""
        words = {"percent", "percentage", "pct"}
        return "%" in self.heading or not words.isdisjoint(words_of(self.heading))

    @property
    def has_percent_sign(self) -> np.ndarray:
        """True for each cell that ends in %. Its value has been divided by 100 already."""
        return np.array([cell.endswith("%") for cell in self.cells])


def error_column(
    headings: Sequence[str], measured: int, others: Collection[int] = ()
) -> int | None:
    """The column that is plainly the error of the ``measured`` one, or None.

    ``others`` are the columns of other quantities, whose errors must not be taken for it.
    """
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
    """The errors in the unit of the measured values.

    An error is a share of its value if its heading calls it relative, or if it is in per cent and
    the value is not.
    """
    relative = bool({"rel", "relative", "fractional"} & {*words_of(error.heading)})
    signed, measured_signed = error.has_percent_sign, measured.has_percent_sign
    unit = np.where(error.in_percent & ~signed, 0.01, 1)
    if not relative and (measured.in_percent or measured_signed.any()):  # percentage points
        return np.asarray(error.values * np.where(measured_signed, unit, np.where(signed, 100, 1)))
    if in_workbook and error.in_percent and not (error.values >= 1).any() and not signed.any():
        raise InputError(
            f"a workbook stores 2% as 0.02, so {error.heading!r:.40} could be shares or per cent: "
            "call it 'relative error' if it is shares, or save the sheet as CSV"
        )
    share = signed | relative | error.in_percent
    return np.where(share, error.values * unit * abs(measured.values), error.values)
