"""A rate for each site, from a table or from a gene's codons."""

import re
from pathlib import Path

from klsmft.errors import InputError, naming
from klsmft.files import PathLike, read_text
from klsmft.models.values import PerSite
from klsmft.studies.tables.layout import listing_of
from klsmft.studies.tables.lists import Listing
from klsmft.studies.tables.missing import ERROR_VALUE
from klsmft.studies.tables.source import MAX_BYTES, read_source

_CODON = re.compile("[ACGTU]{3}", re.IGNORECASE)
STOPS = ("TAA", "TAG", "TGA")


def read_rates(
    path: PathLike,
    column: str | int | None = None,
    *,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> PerSite:
    """One value for each row of a table, or for each number of a single line.

    Args:
        column: its heading, or its number from 1. By default the one called rate, or else the only
            one of numbers that does not count the rows.
        decimal: ``"."`` or ``","``, where the file leaves that open.
        sheet: of a workbook, by its name or its number from 1.
    """
    with naming(path):
        listing = listing_of(read_source(path, None, decimal, None, sheet), decimal)
        counters = listing.counters()
        listing = listing.without_spacers(counters)
        listing.check_order(counters)
        rates = PerSite(listing.numbers(column))
    listing.warn(path)
    return rates


def read_genes(
    sequences: PathLike,
    codon_table: PathLike,
    column: str | int | None = None,
    *,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> dict[str, PerSite]:
    """The rate of each codon of each gene, by its name in a FASTA file.

    A plain sequence is named after its file. A final stop codon that the table lacks is left out.

    Args:
        codon_table: with a column of codons, in DNA or RNA letters, and one of rates.
        column, decimal, sheet: as for `read_rates`.
    """
    with naming(codon_table):
        source = read_source(codon_table, None, decimal, None, sheet)
        listing = listing_of(source, decimal)
        listing = listing.without([row for row in listing.rows if row.is_empty])
        table = _codon_rates(listing, column)
    listing.warn(codon_table)
    genes = {}
    for name, codons in read_sequences(sequences).items():
        codons = codons[:-1] if codons[-1] in STOPS and codons[-1] not in table else codons
        for place, codon in enumerate(codons, 1):
            if codon not in table:
                raise InputError(
                    f"{sequences}: codon {place} of {name!r:.40} is {codon}, "
                    f"which {codon_table} has no rate for"
                )
        genes[name] = PerSite([table[codon] for codon in codons])
    return genes


def read_sequences(path: PathLike) -> dict[str, list[str]]:
    """The codons of each gene. Spaces, and the numbers that start a line, are no part of it."""
    records: dict[str, list[str]] = {}
    with naming(path):
        text = read_text(path, MAX_BYTES)
        for number, line in enumerate(text.split("\n"), 1):
            if line.strip() == '""' or ERROR_VALUE.match(line.strip(' \t"')):
                raise InputError(
                    f"line {number}: {line.strip():.40} stands in place of nucleotides"
                )
            if (line := line.strip().strip('"')).startswith(">"):
                name = next(iter(line[1:].split()), f"gene {len(records) + 1}")
                if name in records:
                    raise InputError(f"line {number}: there are two genes called {name!r:.40}")
                records[name] = []
            elif line and line[0] not in ";#":
                letters = _as_dna("".join(line.lstrip("0123456789").removesuffix("*").split()))
                if stray := re.search("[^ACGTRYKMSWBDHVN]", letters):
                    raise InputError(f"line {number}: {stray[0]!r} is no nucleotide")
                records.setdefault(next(reversed(records), Path(path).stem), []).append(letters)
        if not records:
            raise InputError("it holds no sequence")
        text.warn_if_garbled(records)
        genes = {name: "".join(parts) for name, parts in records.items()}
        for name, gene in genes.items():
            if len(gene) % 3 or not gene:
                raise InputError(
                    f"{name!r:.40} has {len(gene)} nucleotides, which are not whole codons"
                )
    return {name: re.findall("...", gene) for name, gene in genes.items()}


def _codon_rates(listing: Listing, column: str | int | None) -> dict[str, float]:
    places = range(len(listing.headings))
    found = [k for k in places if listing.headings[k].casefold() in ("codon", "codons")]
    found = found or [
        k for k in places if all(_CODON.fullmatch(r.cells[k]) for r in listing.rows[:3])
    ]
    if len(found) != 1:
        raise InputError("it needs one column of codons, such as ATG: give that the heading codon")
    listing.require_calculated(found, "codon")
    rates: dict[str, float] = {}
    for row, rate in zip(listing.rows, listing.numbers(column), strict=True):
        if not _CODON.fullmatch(codon := _as_dna(row.cells[found[0]])):
            raise InputError(f"line {row.line}: {row.cells[found[0]]!r:.40} is no codon")
        if rates.setdefault(codon, rate) != rate:
            raise InputError(
                f"line {row.line}: {codon} has two rates, {rates[codon]:g} and {rate:g}"
            )
    return rates


def _as_dna(letters: str) -> str:
    return letters.upper().replace("U", "T")
