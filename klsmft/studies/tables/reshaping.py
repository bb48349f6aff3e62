"""Other layouts, turned into a table with a row for each site or for each codon."""

import itertools
import re

from klsmft.errors import InputError, warn
from klsmft.files import PathLike
from klsmft.memory import require_memory
from klsmft.studies.tables.columns import bare_name
from klsmft.studies.tables.layout import delimiter_of, listing_of
from klsmft.studies.tables.lists import Listing
from klsmft.studies.tables.messages import named_lines
from klsmft.studies.tables.missing import ERROR_VALUE, is_na, lacks_value
from klsmft.studies.tables.numbers import UNCALCULATED, is_number
from klsmft.studies.tables.roles import CODON, GENE, are_replicates
from klsmft.studies.tables.rows import COMMENT, Row, split_rows
from klsmft.studies.tables.source import Source

_LIST = re.compile(r"\[?(?:[-+.eE0-9]+[,; ] *){3,}[-+.eE0-9]+\]?")
_NUMBERED = re.compile(r"(?:(?:site|pos|position|codon|[pxv])[ _.]?)?([0-9]{1,6})(?:\.0)?", re.I)
_A_CODON = re.compile(r"(?<![^\W_])[ACGTU]{3}(?![^\W_])", re.IGNORECASE)
_FAILED = re.compile(rf"{UNCALCULATED}|(?x:{ERROR_VALUE.pattern})")
_COUNT = re.compile(r"\( *[0-9]+ *\)")
_SPECIES = ("species", "organism", "name")
_LONG = 8
"""Lines of different lengths are taken for genes if one has so many numbers."""


def genes_by_line(
    source: Source, decimal: str | None, what: str, told: bool, path: PathLike
) -> Listing | None:
    """A `Listing` with a row for each site, if each line of the file is a gene; else None.

    The user may have ``told`` so. Otherwise it must show in headings that number the sites, in
    cells that hold lists, or in lines of different lengths.
    """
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
    corner = bare_name((header or first[0]).cells[0]) if first else ""
    titled = bool(corner and GENE.fullmatch(corner))
    listed = any(_LIST.fullmatch(row.text.split(delimiter)[-1].strip('" ')) for row in named)
    evident = titled and (header is not None or listed)
    evident = evident or ((ragged or listed) and not are_replicates([x.cells[0] for x in named]))
    if not told and not (named and evident):
        return None

    every = itertools.chain(first, map(_spread, rows))
    first_line = header.line + 1 if header else named[0].line if named else 0
    lines = [row for row in every if row.line >= first_line]
    require_memory(300.0 * sum(len(row.cells) for row in lines), "these genes", "split the file")
    # The number of cells before a line's first site.
    width = next(k for k, x in enumerate(header.cells) if _NUMBERED.fullmatch(x)) if header else 0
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
    headings = ["gene", *titles, "site", what]
    return Listing(headings, found, delimiter, decimal, what, layout="a gene on each line")


def _spread(row: Row) -> Row:
    """The row with a cell for each number, if its last cell is a list of numbers."""
    if len(row.cells) > 1 and _LIST.fullmatch(last := row.cells[-1]) and not is_number(last):
        return row._replace(cells=[*row.cells[:-1], *re.split("[,; ] *", last.strip("[]"))])
    return row


def _numbers_sites(row: Row) -> bool:
    """Whether a row ends in headings such as 1, 2, 3, 4."""
    cells = list(
        itertools.dropwhile(lambda x: not _NUMBERED.fullmatch(x), filter(None, row.cells[1:]))
    )
    found = [int(x[1]) if (x := _NUMBERED.fullmatch(cell)) else -1 for cell in cells]
    return len(found) > 3 and found == list(range(found[0], found[0] + len(found)))


def _names_in(row: Row) -> int:
    """The number of cells with words that a row starts with."""
    return len(
        list(itertools.takewhile(lambda x: not is_number(x) and not lacks_value(x), row.cells))
    )


def _values(row: Row) -> list[str]:
    """The numbers and gaps after a row's names, last first; none if there are further words."""
    cells = list(itertools.dropwhile(lacks_value, row.cells[_names_in(row) :][::-1]))
    return cells if all(is_number(cell) or lacks_value(cell) for cell in cells) else []


def codon_listing(source: Source, decimal: str | None, path: PathLike) -> Listing:
    """A `Listing` with a row for each codon.

    The file has such rows, or blocks of them side by side, or the codons as its headings.
    """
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
        is_other_text = not counts[k] and not COMMENT.match(line) and re.search(r"\w", line)
        if is_other_text and not _FAILED.search(line):
            others += [k + 1] * (line not in lines[:first])
            lines[k] = "#"
    if others:
        warn(f"{path}: left out {named_lines(others)}, with no codon")
    with_codons = [line for line, count in zip(lines, counts, strict=True) if count]
    codons = [codon.upper() for line in with_codons for codon in _A_CODON.findall(line)]
    after_codons = (piece for line in with_codons for piece in _A_CODON.split(line)[1:])
    side_by_side = max(counts) > 1 and len(set(codons)) == len(codons)
    if side_by_side and all(re.search(r"\d", piece) for piece in after_codons):
        # The counts in brackets that follow each value are passed over.
        bare = source._replace(lines=[_COUNT.sub(" ", line) for line in lines])
        return _codons_in_blocks(bare, first, decimal)
    listing = listing_of(source._replace(lines=lines), decimal, across=False)
    return listing.without([row for row in listing.rows if row.is_empty])


def _codons_across(source: Source, first: int, decimal: str | None) -> Listing:
    """Transpose a table whose headings are the codons. Each line, as of a species, is a column."""
    delimiter = source.delimiter or max("\t;,|", key=source.lines[first].count)
    delimiter = delimiter if delimiter in source.lines[first] else " "
    rows = [row for row in split_rows(source.lines, delimiter) if row.line > first]
    header, *lines = (row for row in rows if not (row.is_comment or row.is_empty))
    if not lines:
        raise InputError(f"line {header.line} names the codons, but no line gives their values")
    if all(len(row.cells) == len(header.cells) + 1 for row in lines):  # R names no column of names
        header = header._replace(cells=["", *header.cells])
    width = len(header.cells)
    for row in lines:
        if (count := len(row.cells)) < width or any(row.cells[width:]):
            raise InputError(f"line {row.line}: it has {count} cells, and the headings {width}")
    places = [k for k, cell in enumerate(header.cells) if CODON.fullmatch(cell)]
    naming = [k for k, cell in enumerate(header.cells) if bare_name(cell) in _SPECIES]
    naming = naming or [k for k in range(places[0]) if not is_number(lines[0].cells[k])]
    headings = ["codon", *(" ".join(row.cells[k] for k in naming) for row in lines)]
    found = [Row(k + 1, [row.cells[k] for row in (header, *lines)], False, "-") for k in places]
    return Listing(
        headings, found, delimiter, decimal, "rate", "column", layout="the codons across"
    )


def _codons_in_blocks(source: Source, first: int, decimal: str | None) -> Listing:
    """Stack blocks of codons that stand side by side, as the Codon Usage Database prints them."""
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
    for row in found:
        if len(row.cells) != width:
            counts = f"{len(row.cells) - 1} entries, and others {width - 1}"
            raise InputError(f"line {row.line}: {row.cells[0]} has {counts}")
    above = [row.cells for row in rows if row.line <= first and not row.is_empty][-1:]
    headed = above and len(above[0]) >= 2 * width and above[0].count(above[0][0]) > 1
    headings = above[0][:width] if headed else [""] * width
    return Listing(headings, found, delimiter, decimal, "rate", layout="blocks of codons")
