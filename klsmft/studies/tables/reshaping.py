"""Other layouts, turned into a table with a row for each site or for each codon."""

import itertools
import re
from typing import Any

from klsmft.errors import InputError, warn
from klsmft.files import PathLike
from klsmft.memory import require_memory
from klsmft.studies.tables.columns import bare_name
from klsmft.studies.tables.layout import delimiter_of, listing_of
from klsmft.studies.tables.lists import Listing
from klsmft.studies.tables.missing import ERROR_VALUE, is_na, lacks_value
from klsmft.studies.tables.numbers import UNCALCULATED, is_number
from klsmft.studies.tables.roles import CODON, GENE, are_replicates
from klsmft.studies.tables.rows import COMMENT, Row, named_lines, split_rows
from klsmft.studies.tables.source import Source

_LIST = re.compile(r"\[?(?:[-+.eE0-9]+[,; ] *){3,}[-+.eE0-9]+\]?")
_NUMBERED = re.compile(r"(?:(?:site|pos|position|codon|[pxv])[ _.]?)?([0-9]{1,6})(?:\.0)?", re.I)
_A_CODON = re.compile(r"(?<![^\W_])[ACGTU]{3}(?![^\W_])", re.IGNORECASE)
_FAILED = re.compile(rf"{UNCALCULATED}|(?x:{ERROR_VALUE.pattern})")
_COUNT = re.compile(r"\( *[0-9]+ *\)")
_LONG = 8
"""Lines of different lengths are taken for genes if one has so many numbers."""


def genes_by_line(
    source: Source, decimal: str | None, what: str, told: bool, path: PathLike
) -> Listing | None:
    """If each line is a gene, as the user has ``told``, or as its headings or its lengths show."""
    delimiter = delimiter_of(source, decimal, what)
    rows = (
        row for row in split_rows(source.lines, delimiter) if not (row.is_comment or row.is_empty)
    )
    first = list(itertools.islice(map(_spread, rows), 50))
    header = next((row for row in first[:5] if _numbers_sites(row)), None)
    named = [row for row in first if row is not header and _names_in(row) and len(_values(row)) > 3]
    lengths = {len(_values(row)) for row in named}
    ragged = len(lengths) > 1 and max(lengths) >= _LONG and len(first) - len(named) < 3
    ragged = ragged and not any(len(row.cells) >= max(lengths) for row in first if row not in named)
    titled = (
        bool(first)
        and bool(name := bare_name((header or first[0]).cells[0]))
        and GENE.fullmatch(name)
    )
    listed = any(_LIST.fullmatch(row.text.split(delimiter)[-1].strip('" ')) for row in named)
    distinct = [row.cells[0] for row in named]
    evident = (titled and (header or listed)) or (
        (ragged or listed) and not are_replicates(distinct)
    )
    if not told and not (named and evident):
        return None

    every = itertools.chain(first, map(_spread, rows))
    lines = [
        row
        for row in every
        if row.line >= (header.line + 1 if header else named[0].line if named else 0)
    ]
    require_memory(300.0 * sum(len(row.cells) for row in lines), "these genes", "split the file")
    width = (
        next(k for k, x in enumerate(header.cells) if _NUMBERED.fullmatch(x)) if header else None
    )
    width = width or max(1, min(map(_names_in, lines), default=1))
    if not header and all(row.cells[width:][:1] == [str(len(_values(row)) - 1)] for row in lines):
        width += 1  # each line says how many values follow
    titles = header.cells[1:width] if header else [""] * (width - 1)
    sites = [_NUMBERED.sub(r"\1", x) for x in header.cells[width:]] if header else None
    found, padded = [], []
    for row in lines:
        cells = list(itertools.dropwhile(lacks_value, row.cells[width:][::-1]))[::-1]
        if not cells or (sites and len(cells) > len(sites)):
            raise InputError(f"line {row.line}: it has {len(cells)} values for the gene's sites")
        padded += [row.line] * any(map(is_na, row.cells[width + len(cells) :]))
        numbers = sites or map(str, itertools.count())
        found += [
            Row(row.line, [*row.cells[:width], *x], False, "-")
            for x in zip(numbers, cells, strict=False)
        ]
    if padded:
        warn(f"{path}: the genes of {named_lines(padded)} are taken to end before their last NA")
    return Listing(
        ["gene", *titles, "site", what],
        found,
        delimiter,
        decimal,
        what,
        layout="a gene on each line",
    )


def _spread(row: Row) -> Row:
    """With a cell for each number, if its last cell is a list of them."""
    if len(row.cells) > 1 and _LIST.fullmatch(last := row.cells[-1]) and not is_number(last):
        return row._replace(cells=[*row.cells[:-1], *re.split("[,; ] *", last.strip("[]"))])
    return row


def _numbers_sites(row: Row) -> bool:
    """Whether it ends in headings such as 1, 2, 3, 4."""
    cells = list(
        itertools.dropwhile(lambda x: not _NUMBERED.fullmatch(x), filter(None, row.cells[1:]))
    )
    found = [int(x[1]) if (x := _NUMBERED.fullmatch(cell)) else -1 for cell in cells]
    return len(found) > 3 and found == list(range(found[0], found[0] + len(found)))


def _names_in(row: Row) -> int:
    """The number of words that it starts with."""
    return len(
        list(itertools.takewhile(lambda x: not is_number(x) and not lacks_value(x), row.cells))
    )


def _values(row: Row) -> list[str]:
    """The numbers and gaps after its names, up to the last number; none if there are more words."""
    cells = list(itertools.dropwhile(lacks_value, row.cells[_names_in(row) :][::-1]))
    return cells if all(is_number(cell) or lacks_value(cell) for cell in cells) else []


def codon_listing(source: Source, decimal: str | None, path: PathLike) -> Listing:
    """From a row for each codon; or from blocks side by side; or from codons as the headings."""
    counts = [0 if COMMENT.match(line) else len(_A_CODON.findall(line)) for line in source.lines]
    if not any(counts):
        raise InputError("it needs one column of codons, such as ATG: give that the heading codon")
    first = next(k for k, count in enumerate(counts) if count)
    distinct = len(set(_A_CODON.findall(source.lines[first])))
    most = max(4, sum(counts) / 2)
    if distinct == counts[first] > most and not re.search(r"\d\.\d", source.lines[first]):
        return _codons_across(source, first, decimal)
    lines, others = list(source.lines), []
    for k, line in enumerate(lines[first:], first):
        if (
            not counts[k]
            and not COMMENT.match(line)
            and re.search(r"\w", line)
            and not _FAILED.search(line)
        ):
            others += [k + 1] * (line not in lines[:first])
            lines[k] = "#"
    if others:
        warn(f"{path}: left out {named_lines(others)}, with no codon")
    codons = [
        x.upper()
        for line, count in zip(lines, counts, strict=True)
        if count
        for x in _A_CODON.findall(line)
    ]
    pieces = (
        piece
        for line, count in zip(lines, counts, strict=True)
        if count
        for piece in _A_CODON.split(line)[1:]
    )
    if (
        max(counts) > 1
        and len(set(codons)) == len(codons)
        and all(re.search(r"\d", x) for x in pieces)
    ):
        bare = source._replace(lines=[_COUNT.sub(" ", line) for line in lines])
        return _codons_in_blocks(bare, first, decimal)
    listing = listing_of(source._replace(lines=lines), decimal, across=False)
    return listing.without([row for row in listing.rows if row.is_empty])


def _codons_across(source: Source, first: int, decimal: str | None) -> Listing:
    """Each further line, such as that of one species, becomes a column."""
    delimiter = source.delimiter or max("\t;,|", key=source.lines[first].count)
    delimiter = delimiter if delimiter in source.lines[first] else " "
    rows = [row for row in split_rows(source.lines, delimiter) if row.line > first]
    header, *lines = (row for row in rows if not (row.is_comment or row.is_empty))
    if not lines:
        raise InputError(f"line {header.line} names the codons, but no line gives their values")
    if all(len(row.cells) == len(header.cells) + 1 for row in lines):  # R names no column of names
        header = header._replace(cells=["", *header.cells])
    for row in (
        row
        for row in lines
        if len(row.cells) < len(header.cells) or any(row.cells[len(header.cells) :])
    ):
        raise InputError(
            f"line {row.line}: it has {len(row.cells)} cells, and the headings {len(header.cells)}"
        )
    places = [k for k, cell in enumerate(header.cells) if CODON.fullmatch(cell)]
    naming: Any = [
        k for k, x in enumerate(header.cells) if bare_name(x) in ("species", "organism", "name")
    ]
    naming = naming or [k for k in range(places[0]) if not is_number(lines[0].cells[k])]
    headings = ["codon", *(" ".join(row.cells[k] for k in naming) for row in lines)]
    found = [Row(k + 1, [row.cells[k] for row in (header, *lines)], False, "-") for k in places]
    return Listing(
        headings, found, delimiter, decimal, "rate", "column", layout="the codons across"
    )


def _codons_in_blocks(source: Source, first: int, decimal: str | None) -> Listing:
    """As the Codon Usage Database prints them. The counts in brackets are no part of it."""
    marks = (x for x in "\t;|" if x in source.lines[first])
    commas = re.search(r"[A-Za-z\"], *[\"\w]", source.lines[first])
    delimiter = source.delimiter or next(marks, "," if commas else " ")
    rows, found = [row for row in split_rows(source.lines, delimiter) if not row.is_comment], []
    for row in (row for row in rows if row.line > first):
        starts = [k for k, cell in enumerate(row.cells) if CODON.fullmatch(cell)]
        for a, b in itertools.pairwise([*starts, len(row.cells)]):
            cells = list(itertools.dropwhile(lambda x: not x, row.cells[a:b][::-1]))[::-1]
            found.append(row._replace(cells=cells))
    width = len(found[0].cells) if found else 0
    for row in (row for row in found if len(row.cells) != width):
        raise InputError(
            f"line {row.line}: {row.cells[0]} has {len(row.cells) - 1} entries, and others "
            f"{width - 1}"
        )
    above = [row.cells for row in rows if row.line <= first and not row.is_empty][-1:]
    headed = above and len(above[0]) >= 2 * width and above[0].count(above[0][0]) > 1
    headings = above[0][:width] if headed else [""] * width
    return Listing(headings, found, delimiter, decimal, "rate", layout="blocks of codons")
