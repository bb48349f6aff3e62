"""What each column of a `Listing` is. Every column gets a role, or else the reader asks.

A role comes from the user's choice, or else from the heading, or else from the cells. A column is
left unused only if it cannot change which rows belong together, or their order.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np

from klsmft.errors import InputError, unknown_name
from klsmft.studies.tables.columns import (
    bare_name,
    find_column,
    is_error,
    matching_columns,
    words_of,
)
from klsmft.studies.tables.errors import error_column
from klsmft.studies.tables.lists import COUNTERS, Listing, whole_number_in
from klsmft.studies.tables.messages import listed
from klsmft.studies.tables.numbers import is_number

Role = Literal[
    "values", "errors", "labels", "genes", "replicates", "sites", "ends", "mean density", "unused"
]
Wanted = str | int

CODON = re.compile("[ACGTU]{3}", re.IGNORECASE)
GENE = re.compile(
    r"(?:(?:gene|transcript|tx|orf|chain|locus|chr|chrom|chromosome|seq|sequence|contig|mrna|cds|"
    r"protein|feature|construct)s? ?)?(?:id|name|symbol|tag)?s?"
)
"""The heading of a column of genes. This pattern and the next three match a `bare_name`."""
_ALWAYS_GENE = re.compile(r"gene|gene name|gene id|transcript|transcript id|orf|chain")
_SITE = re.compile(
    r"(?:(?:codon|aa|nt|residue|[ap] site) ?)?(?:site|position|pos|index|idx|coord(?:inate)?|"
    r"number|no|nr|num)?|(?:site|position) (?:number|no|index)|(?:chrom ?)?start|x|i"
)
_CONDITION = re.compile(
    r"(?:condition|treatment|strain|genotype|drug|dose|temp(?:erature)?|time ?(?:point)?|day|hour|"
    r"t|tissue|group|medium|experiment)s?"
)
_TIME = re.compile(
    r"times?|dwell|residence|duration|lifetime|wait(?:ing)?|tau|τ|d?t|rrt|m?s|m?sec|"
    r"(?:milli)?seconds"
)
_REPLICATE = re.compile(r"(.*?) ?(?:(?:rep(?:licate)?|run) ?)?(\d{1,3}|(?<![a-z])[a-z])")


@dataclass(frozen=True)
class Choices:
    """What the user has said of the columns, each by its heading or its number from 1."""

    values: Wanted | Sequence[Wanted] | None = None
    error: Wanted | None = None
    labels: Wanted | None = None
    gene: Wanted | None = None
    site: Wanted | None = None
    ignore: Wanted | Sequence[Wanted] = ()
    where: Mapping[Wanted, Any] = field(default_factory=dict)


def option(listing: Listing, name: str) -> str:
    """For a message: the command's option, and the reader's argument."""
    argument = name.replace("ignore-column", "ignore").replace("-", "_")
    return f"--{'rate-' * (listing.what == 'rate')}{name}, or {argument}="


def selected(listing: Listing, where: Mapping[Wanted, Any]) -> Listing:
    """The listing with only the rows that have the entries in ``where``."""
    if not isinstance(where, Mapping):
        raise InputError(f'where is a dict such as {{"condition": "WT"}}, got {where!r:.60}')
    for wanted, entry in where.items():
        place = find_column(listing.headings, "condition", wanted)
        entries = dict.fromkeys(listing.cells(place))
        same = {x for x in entries if x == str(entry) or whole_number_in(x) == entry}
        if not same:
            raise unknown_name(f"entry of {listing.called(place)}", entry, list(entries)[:30])
        listing = listing._replace(rows=[row for row in listing.rows if row.cells[place] in same])
    return listing


class Roles:
    """The role of each column. ``roles["sites"]`` lists the columns that have that one.

    ``str(roles)`` says it all in words. A table of codons is not ``in_order``: the order of its
    rows means nothing, so its other columns need no scrutiny.
    """

    def __init__(self, listing: Listing, chosen: Choices, in_order: bool = True) -> None:
        self._listing, self._names = listing, list(map(bare_name, listing.headings))
        filled = listing._replace(rows=[row for row in listing.rows if not row.is_void])
        self._cells = list(map(filled.cells, range(len(self._names))))
        self._found: dict[int, Role] = {}
        self.site_is_chosen = chosen.site is not None
        self._as_chosen(chosen)
        self._by_heading()
        self._find_values(chosen)
        for place in self._open() if in_order else ():
            self._by_cells(place)
        self._found |= dict.fromkeys(self._open(), "unused")

    def __getitem__(self, role: Role) -> list[int]:
        return [place for place, own in self._found.items() if own == role]

    def one(self, role: Role) -> int | None:
        """The first column with this role, or None."""
        return next(iter(self[role]), None)

    def __str__(self) -> str:
        parts = []
        for role in get_args(Role):
            if names := list(map(self._listing.called, self[role])):
                which = ", ".join(names if len(names) < 6 else [*names[:2], "...", names[-1]])
                parts.append(f"{which} not used" if role == "unused" else f"{role} from {which}")
        return "; ".join(parts)

    def _open(self) -> list[int]:
        """The columns that have no role yet."""
        return [place for place in range(len(self._names)) if place not in self._found]

    def _numeric(self) -> list[int]:
        """The columns without a role that hold any number."""
        return [place for place in self._open() if any(map(is_number, self._cells[place]))]

    def _whole(self, place: int) -> np.ndarray:
        """A column as whole numbers, with NaN for a cell that is none."""
        return np.array(list(map(whole_number_in, self._cells[place])))

    def _is_whole(self, place: int) -> bool:
        return not np.isnan(self._whole(place)).any()

    def _as_chosen(self, chosen: Choices) -> None:
        """Assign the roles that the user has stated."""
        heads, rates = self._listing.headings, self._listing.what == "rate"
        values = () if chosen.values == "all" and not rates else chosen.values
        codons = [k for k, cells in enumerate(self._cells) if all(map(CODON.fullmatch, cells[:9]))]
        labels = chosen.labels
        if labels == "codon" and codons and not matching_columns(heads, "label", labels):
            labels = codons[0] + 1
        said: list[tuple[Role, str, Any]] = [
            ("values", "rate" if rates else "profile", values),
            ("errors", "error", None if chosen.error == "none" else chosen.error),
            ("labels", "label", labels),
            ("genes", "gene", chosen.gene),
            ("sites", "site", chosen.site),
            ("unused", "ignored", chosen.ignore),
            ("unused", "condition", list(chosen.where)),
        ]
        for role, name, wanted in (each for each in said if each[2] is not None):
            for each in [wanted] if isinstance(wanted, Wanted) else wanted:
                place = find_column(heads, name, each)
                if self._found.setdefault(place, role) != role and name != "condition":
                    both = f"both the {self._found[place]} and the {role}"
                    raise InputError(f"{self._listing.called(place)} cannot be {both}")

    def _by_heading(self) -> None:
        """Assign the roles that headings show: genes, replicates, mean density and sites."""
        names, cells, numeric = self._names, self._cells, self._numeric()
        if self._listing.place == "column":  # its headings are the names of the lines
            numeric = [k for k in numeric if names[k] in COUNTERS]
        genes = [
            k
            for k in self._open()
            if _ALWAYS_GENE.fullmatch(names[k])
            or (names[k] and GENE.fullmatch(names[k]) and _in_blocks(cells[k]))
        ]
        if genes and not self["genes"]:
            self._found[max(genes, key=lambda k: len(set(cells[k])))] = "genes"
        for k in self._open():
            runs = list(dict.fromkeys(cells[k]))
            if names[k] in ("replicate", "rep") or (names[k] == "sample" and are_replicates(runs)):
                self._found[k] = "replicates"
            elif names[k] == "mean density" and len(numeric) > 1 + bool(set(COUNTERS) & set(names)):
                self._found[k] = "mean density"
        for k in set(numeric).intersection(self._open()):
            if k + 1 in self._open() and self._are_intervals(k):
                self._found |= {k: "sites", k + 1: "ends"}
                if k == 1 and not self["genes"] and len(set(cells[0])) > 1 and 0 not in numeric:
                    self._found.setdefault(0, "genes")
                return
        numbering = [k for k in self._open() if k in numeric and names[k] in COUNTERS]
        if len(numeric) > 1:
            called = (k for k in self._open() if names[k] and _SITE.fullmatch(names[k]))
            numbering += [k for k in called if k not in numbering and self._is_whole(k)]
        numbering.sort(key=lambda k: (is_row_number(names[k]), -_share_of_steps(self._whole(k))))
        for k in numbering:
            self._found[k] = "unused" if self["sites"] else "sites"

    def _are_intervals(self, place: int) -> bool:
        """Whether this column and the next hold the starts and ends of a bedGraph's intervals."""
        named = re.fullmatch(
            "(chrom ?)?start (chrom ?)?(end|stop)", " ".join(self._names[place:][:2])
        )
        like_a_bedgraph = place == 1 and len(self._names) > 3 and not self._names[1]
        if self["sites"] or not (named or like_a_bedgraph):
            return False
        start, end = self._whole(place), self._whole(place + 1)
        same = np.array([a == b or not place for a, b in itertools.pairwise(self._cells[0])], bool)
        in_order = (start[1:] >= end[:-1])[same].all() and not is_number(self._cells[0][0])
        return bool((start <= end).all() and (named or ((start < end).all() and in_order)))

    def _find_values(self, chosen: Choices) -> None:
        """Assign the columns of values and of errors. A leading column that counts is the sites."""
        heads, rates = self._listing.headings, self._listing.what == "rate"
        named = matching_columns(heads, "rate" if rates else "profile", None)
        numeric = [k for k in self._numeric() if rates or not is_error(self._names[k])]
        if (numeric[1:] or self["values"]) and numeric and numeric[0] not in named:
            counts = _share_of_steps(self._whole(numeric[0])) > 0.5
            if counts and (numeric[0] == 0 or len(self._cells[0]) > 2):
                self._found[numeric.pop(0)] = "unused" if self["sites"] else "sites"
        if self["values"]:
            found = []
        elif rates:
            is_only_one = len(numeric) == 1 and not named
            found = numeric if is_only_one else [find_column(heads, "rate", None)]
        elif not numeric:
            raise InputError("it has no column of densities or counts")
        else:
            found = numeric if chosen.values == "all" else self._replicates(numeric, named)
        self._found |= dict.fromkeys(found, "values")
        if not rates and chosen.error is None and len(self["values"]) == 1:
            place = error_column(heads, self["values"][0])
            if place is not None and place in self._open():
                self._found[place] = "errors"

    def _replicates(self, numeric: list[int], named: list[int]) -> list[int]:
        """The one column of the profile, or several whose headings differ only by a number."""
        heads, across = self._listing.headings, self._listing.place == "column"
        if len(numeric) == 1 or (across and not any(heads[k] for k in numeric)):
            return numeric
        for found in ([k for k in named if k in numeric], numeric):
            if len(found) == 1 or (found and are_replicates([heads[k] for k in found])):
                return found
        candidates = listed([self._listing.called(k) for k in numeric], 6)
        other = "; if the sites run along the lines, give --sites columns" * (not any(heads))
        other += "; or if each line is a gene, give --sites columns --gene-column 1" * across
        kind = "lines" if across else "columns"
        raise InputError(
            f"{len(numeric)} {kind} could be the profile ({candidates}): "
            "choose by heading or number (--profile-column), or take them all as replicates "
            f"(--profile-column all){other}"
        )

    def _by_cells(self, place: int) -> None:
        """Assign a column of sites or genes by its cells; if in doubt, ask."""
        listing, cells, name = self._listing, self._cells[place], self._names[place]
        called, whole = listing.called(place), self._whole(place)
        dismiss = f"or if it does not matter, say so ({option(listing, 'ignore-column')})"
        if name == "strand" and "-" in cells:
            raise InputError(
                f"{called} has a minus strand, which runs backwards: put the sites in their order "
                f"along the gene, {dismiss}"
            )
        if len(set(cells)) < 2 or all(map(CODON.fullmatch, filter(None, cells))):
            return
        if self._is_measured(place) or self._describes_genes(place):
            return
        choose = f"take the rows of one ({option(listing, 'where')})"
        if _CONDITION.fullmatch(name) or name == "sample":
            raise InputError(
                f"{called} holds {_some(cells)}, which may be conditions: {choose}, {dismiss}"
            )
        if _in_blocks(cells) or _in_turn(cells) or _heads_blocks(cells):
            site = self.one("sites")
            steps = np.diff(self._whole(site)) if site is not None else np.zeros(0)
            changes = np.array([a != b for a, b in itertools.pairwise(cells)])
            if site is not None and not self["genes"] and ((steps <= 0) == changes).all():
                self._found[place] = "genes"
            elif site is None or is_row_number(self._names[site]):
                raise InputError(
                    f"{called} holds {_some(cells)}, which may be genes or conditions: name it as "
                    f"the genes ({option(listing, 'gene-column')}), {choose}, {dismiss}"
                )
        elif not self["sites"] and len(cells) > 3 and self._is_whole(place):
            steps, spread = np.diff(whole), np.ptp(whole) < 2 * len(whole)
            rising = (steps > 0).mean() > 0.9
            if _share_of_steps(whole) > 0.5:
                self._found[place] = "sites"
            elif rising or (steps < 0).all() or (spread and len(set(cells)) == len(cells)):
                raise InputError(
                    f"{called} may number the sites, and they are not one after the other: if so, "
                    f"name it ({option(listing, 'site-column')}), {dismiss}"
                )

    def _is_measured(self, place: int) -> bool:
        """Whether a column is another measurement at each site, such as a replicate or an error."""
        heading = self._listing.headings[place]
        if self._listing.what == "rate" and holds_times(heading):
            return not _in_blocks(self._cells[place])
        named = any(matching_columns([heading], x, None) for x in ("rate", "profile"))
        return named or is_error(self._names[place])

    def _describes_genes(self, place: int) -> bool:
        """Whether a column has a single entry for each gene."""
        genes = [] if (own := self.one("genes")) is None else self._cells[own]
        return len(set(zip(genes, self._cells[place], strict=False))) == len(set(genes)) > 0


def are_replicates(names: Sequence[str]) -> bool:
    """Whether names are the same but for a count or a last letter, as those of replicates are.

    >>> [are_replicates(x) for x in (["reads 1", "reads 2"], ["WT", "KO"], ["t0", "t30"])]
    [True, False, False]
    """
    spelled = [" ".join(words_of(name)) for name in names]
    if len(set(spelled)) == 1:
        return bool(spelled[0])
    bare = [bare_name(name) for name in names]  # without a unit that they share
    units = {x.removeprefix(y) for x, y in zip(spelled, bare, strict=True)}
    for texts in [spelled, bare] if len(units) == 1 else [spelled]:
        if all(parts := list(map(_REPLICATE.fullmatch, texts))):
            (stem, *others), marks = {x[1] for x in parts if x}, [x[2] for x in parts if x]
            counts = [int(x) if x.isdigit() else ord(x) - ord("a") for x in marks]
            last = stem.rpartition(" ")[2]
            apart = last and (GENE.fullmatch(last) or _CONDITION.fullmatch(last) or last == "g")
            return not others and not apart and max(counts) <= 2 * len(counts) + 1
    return False


def holds_times(heading: str) -> bool:
    """Whether a heading speaks of a time, or has the unit of one.

    >>> [holds_times(x) for x in ("dwell", "decoding (ms)", "rate (1/s)", "hops per unit time")]
    [True, True, False, False]
    """
    of_rate = re.search(r"/ ?(m?s|sec|min|time|tau|τ)|⁻|-1|\b(per|inverse|Hz)\b", heading)
    words = set(words_of(heading))
    return not of_rate and "rate" not in words and any(map(_TIME.fullmatch, words))


def is_row_number(name: str) -> bool:
    """Whether a `bare_name` is that of the row index which pandas or R writes."""
    return name in ("", "index", "i", "unnamed 0")


def _share_of_steps(numbers: np.ndarray) -> float:
    """The share of the numbers that are 1 more than the one before."""
    return float(np.mean(np.diff(numbers) == 1)) if len(numbers) > 1 else 0.0


def _in_blocks(cells: Sequence[str]) -> bool:
    """Whether a column has several entries, each of which fills a run of rows: a, a, b, b."""
    runs = [len(list(run)) for _, run in itertools.groupby(cells)]
    once = len(runs) == len(set(cells))
    return (
        1 < len(runs) <= len(cells) / 2
        and (min(runs) > 1 if once else min(runs) > 3)
        and all(cells)
    )


def _in_turn(cells: Sequence[str]) -> bool:
    """Whether a column's entries repeat in one order, at least three times: a, b, a, b, a, b."""
    period = len(set(cells))
    return 3 * period <= len(cells) and list(cells[period:]) == list(cells[:-period])


def _heads_blocks(cells: Sequence[str]) -> bool:
    """Whether names stand only in the first rows of their blocks, as merged cells are saved."""
    filled = [k for k, cell in enumerate(cells) if cell]
    return len(filled) > 1 and filled[0] == 0 and min(np.diff([*filled, len(cells)])) > 1


def _some(cells: Sequence[str]) -> str:
    """The first three distinct entries, for a message."""
    return listed([f"{x!r:.20}" for x in dict.fromkeys(cells) if x], 3)
