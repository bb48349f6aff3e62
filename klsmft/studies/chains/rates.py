"""A rate for each site, from a table or from a gene's codons."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from klsmft.errors import InputError, PhysicsWarning, naming, unknown_name, warn
from klsmft.files import PathLike, report_reading
from klsmft.models.values import PerSite
from klsmft.studies.chains.sequences import STOPS, as_dna, sound_genes
from klsmft.studies.tables.arranging import arranged
from klsmft.studies.tables.columns import words_of
from klsmft.studies.tables.layout import listing_of
from klsmft.studies.tables.lists import Listing
from klsmft.studies.tables.missing import is_gap
from klsmft.studies.tables.reshaping import codon_listing, genes_by_line
from klsmft.studies.tables.roles import CODON, Choices, Roles, Wanted, holds_times, option, selected
from klsmft.studies.tables.source import Source, read_source

Kind = Literal["rates", "times"] | None


def read_rates(
    path: PathLike,
    column: Wanted | None = None,
    *,
    decimal: str | None = None,
    sheet: Wanted | None = None,
    kind: Kind = None,
    gene: str | None = None,
    gene_column: Wanted | None = None,
    site_column: Wanted | None = None,
    where: Mapping[Wanted, Any] | None = None,
    ignore: Wanted | Sequence[Wanted] = (),
) -> PerSite:
    """One value for each row of a table, or for each number of a single line.

    Args:
        column: its heading, or its number from 1. By default the one called rate, or else the only
            one of numbers that does not count the rows.
        decimal: ``"."`` or ``","``, where the file leaves that open.
        sheet: of a workbook, by its name or its number from 1.
        kind: ``"times"`` gives 1 / value, and ``"rates"`` the values as they stand. It is asked
            for if the heading speaks of a time.
        gene: the one to read, if the table has several.
        gene_column, site_column, where, ignore: as for `read_profiles`.
    """
    with naming(path):
        source = read_source(path, None, decimal, None, sheet)
        listing = genes_by_line(source, decimal, "rate", False, path) or listing_of(source, decimal)
        chosen = Choices(
            column, gene=gene_column, site=site_column, ignore=ignore, where=where or {}
        )
        roles = Roles(listing := selected(listing, chosen.where), chosen)
        listing = listing.without_spacers(roles["sites"], roles["genes"] + roles["replicates"])
        genes = arranged(listing, roles, path, gene, None)
        if len(genes) > 1:
            names = ", ".join(f"{name:.40}" for name in list(genes)[:5]) + ", ..." * (
                len(genes) > 5
            )
            raise InputError(
                f"it holds {len(genes):,} genes ({names}): choose one (--gene, or gene=)"
            )
        ((rows, *others),) = genes.values()
        if others:
            raise InputError(f"it holds several replicates: take one ({option(listing, 'where')})")
        listing = listing._replace(rows=[listing.rows[k] for k in rows])
        rates, taken = _rates(source, listing, roles, kind, column is not None, path)
    listing.warn(path)
    report_reading(path, f"{len(rates):,} sites{taken}: {listing.described(roles)}")
    return PerSite(rates)


def read_genes(
    sequences: PathLike,
    codon_table: PathLike,
    column: Wanted | None = None,
    *,
    decimal: str | None = None,
    sheet: Wanted | None = None,
    kind: Kind = None,
    genes: str | Sequence[str] | None = None,
    where: Mapping[Wanted, Any] | None = None,
) -> dict[str, PerSite]:
    """The rate of each codon of each gene, by its name in a FASTA file.

    A plain sequence is named after its file. A final stop codon that has no rate is left out.

    Args:
        codon_table: in DNA or RNA letters. It has a row for each codon, or blocks of those side by
            side, or the codons as its headings.
        column, decimal, sheet, kind, where: as for `read_rates`.
        genes: as for `read_sequences`. A gene with a codon that has no rate counts as unsound.
    """
    with naming(codon_table):
        source = read_source(codon_table, None, decimal, None, sheet)
        listing = selected(codon_listing(source, decimal, codon_table), where or {})
        table = _codon_rates(source, listing, column, kind, codon_table)

    def with_rates(codons: list[str]) -> list[str]:
        return codons[:-1] if codons[-1] in STOPS and codons[-1] not in table else codons

    def fault_of(codons: list[str]) -> str:
        for place, codon in enumerate(with_rates(codons) or codons, 1):
            if codon not in table:
                return f"codon {place} of it is {codon}, which {codon_table} has no rate for"
        return ""

    found = {name: with_rates(x) for name, x in sound_genes(sequences, genes, fault_of).items()}
    if blocked := {name: x for name, codons in found.items() for x in codons if not table[x]}:
        name, codon = next(iter(blocked.items()))
        stop = "the stop codon " * (codon in STOPS)
        warn(
            f"{codon_table}: {stop}{codon} has the rate 0, which blocks the gene {name!r:.40}"
            + f" and {len(blocked) - 1:,} more" * (len(blocked) > 1)
            + ". Give it a rate"
            + ", or leave out its row" * bool(stop),
            PhysicsWarning,
        )
    return {name: PerSite([table[codon] for codon in codons]) for name, codons in found.items()}


def _codon_rates(
    source: Source, listing: Listing, column: Wanted | None, kind: Kind, path: PathLike
) -> dict[str, float]:
    places = range(len(listing.headings))
    coded = [k for k in places if any(map(CODON.fullmatch, listing.cells(k)[:3]))]
    found = [k for k in coded if listing.headings[k].casefold() in ("codon", "codons")] or coded
    if len(found) != 1:
        raise InputError("it needs one column of codons, such as ATG: give that the heading codon")
    listing.require_calculated(found, "codon")
    if "anticodon" in listing.headings[found[0]].casefold():
        raise InputError("it lists anticodons, and needs the codons of the gene")
    roles = Roles(listing, Choices(column, labels=found[0] + 1), in_order=False)
    codons, (value,) = list(map(as_dna, listing.cells(found[0]))), roles["values"]
    pairs = zip(listing.rows, codons, strict=True)
    rows = [row for row, x in pairs if not (x in STOPS and is_gap(row.cells[value]))]
    listing, table = listing._replace(rows=rows), dict[str, float]()
    rates, taken = _rates(source, listing, roles, kind, column is not None, path)
    for row, rate in zip(rows, rates.tolist(), strict=True):
        if not CODON.fullmatch(codon := as_dna(row.cells[found[0]])):
            raise InputError(f"{listing.place} {row.line}: {row.cells[found[0]]!r:.40} is no codon")
        if table.setdefault(codon, rate) != rate:
            raise InputError(
                f"{listing.place} {row.line}: {codon} has two rates, {table[codon]:g} and "
                f"{rate:g}. If it holds several tables, take the rows of one "
                f"({option(listing, 'where')})"
            )
    listing.warn(path)
    report_reading(path, f"{len(table)} codons{taken}: {listing.described(roles)}")
    return table


def _rates(
    source: Source, listing: Listing, roles: Roles, kind: Kind, chosen: bool, path: PathLike
) -> tuple[np.ndarray, str]:
    """And words for how they were taken. Times are never taken for rates without a word."""
    if kind not in (None, "rates", "times"):
        raise unknown_name("kind", kind, ["rates", "times"])
    (place,) = roles["values"]
    values, heading = listing.values([place])[:, 0], listing.headings[place]
    titles = source.lines[: min(listing.rows[0].line - 1, 20)] if listing.place == "line" else []
    if kind is None and (holds_times(heading) or _titled_as_times(titles, heading)):
        doubt = f"{listing.called(place)} seems to hold times, and not rates"
        remedy = "for 1 / time give --rate-kind times, and for the values as they stand rates"
        if not chosen:
            raise InputError(f"{doubt}: {remedy} (or kind=)")
        warn(f"{path}: {doubt}, but is taken as it stands: {remedy} (or kind=)", PhysicsWarning)
    if kind != "times":
        return values, ""
    for k in np.flatnonzero(values <= 0)[:1]:
        raise InputError(f"{listing.place} {listing.rows[k].line}: a time must be above 0")
    return 1 / values, ", as 1 / time"


def _titled_as_times(titles: list[str], heading: str) -> bool:
    """Whether a title or a row of units says so, and the heading does not say otherwise."""
    if {"rate", "rates", "k", "q"}.intersection(words_of(heading)) or "/" in heading:
        return False
    said = (
        r"\b(?:dwell|residence|waiting|decoding|elongation)[ _]times?\b|[\t,; ][(\[]?m?s[)\]]?\s*$"
    )
    return any(re.search(said, line[:500], re.I) and "rate" not in line.lower() for line in titles)
