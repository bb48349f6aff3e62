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
from klsmft.studies.tables.messages import listed_genes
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
    r"""Read a rate for each site, from the rows of a table or from a single line of numbers.

    Args:
        path: a text file or a workbook, which may be packed by gzip.
        column: the column of rates, by its heading or its number from 1. By default the one called
            rate, or else the only column of numbers that does not count the rows.
        decimal: ``"."`` or ``","``, if the file leaves the decimal mark open.
        sheet: the sheet of a workbook, by its name or its number from 1.
        kind: ``"times"`` gives 1 / value, and ``"rates"`` the values as they stand. It must be
            given if the heading speaks of a time; if that ``column`` was named, it is taken as it
            stands, with a warning.
        gene: the name of the gene to read, if the table has several.
        gene_column, site_column, where, ignore: as for `read_profiles`.

    Returns:
        A `PerSite`, to give to a model as the value of a parameter.

    Raises:
        InputError: if a rate is missing or infinite, or the file can be read in more than one way.
            The message names the line, or the argument that settles it.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "times.csv")
        ...     _ = path.write_text("site,dwell time\n1,0.5\n2,4\n3,1\n")
        ...     print(np.asarray(read_rates(path, kind="times")))
        [2.   0.25 1.  ]
    """
    found = rates_by_gene(
        path,
        column,
        decimal=decimal,
        sheet=sheet,
        kind=kind,
        genes=gene,
        gene_column=gene_column,
        site_column=site_column,
        where=where,
        ignore=ignore,
    )
    if len(found) > 1:
        raise InputError(f"gene must be the name of one gene, got {gene!r:.60}")
    return next(iter(found.values()))


def rates_by_gene(
    path: PathLike,
    column: Wanted | None = None,
    *,
    decimal: str | None = None,
    sheet: Wanted | None = None,
    kind: Kind = None,
    genes: str | Sequence[str] | None = None,
    gene_column: Wanted | None = None,
    site_column: Wanted | None = None,
    where: Mapping[Wanted, Any] | None = None,
    ignore: Wanted | Sequence[Wanted] = (),
) -> dict[str | None, PerSite]:
    """`read_rates` for each of the named ``genes``, from a single reading of the file.

    If none is named, the table must hold just one gene, and its key is None.
    """
    with naming(path):
        source = read_source(path, None, decimal, None, sheet)
        listing = genes_by_line(source, decimal, "rate", False, path) or listing_of(source, decimal)
        chosen = Choices(
            column, gene=gene_column, site=site_column, ignore=ignore, where=where or {}
        )
        roles = Roles(listing := selected(listing, chosen.where), chosen)
        listing = listing.without_spacers(roles["sites"], roles["genes"] + roles["replicates"])
        rows_by_gene = arranged(listing, roles, path, genes, None)
        if genes is None and len(rows_by_gene) > 1:
            raise InputError(
                f"it holds {len(rows_by_gene):,} genes ({listed_genes(rows_by_gene)}): "
                "choose one (--gene, or gene=)"
            )
        found = {}
        for name, (rows, *replicates) in rows_by_gene.items():
            if replicates:
                remedy = option(listing, "where")
                raise InputError(f"it holds several replicates: take one ({remedy})")
            own = listing._replace(rows=[listing.rows[k] for k in rows])
            rates, inverted = _rates(source, own, roles, kind, column is not None, path)
            own.warn(path)
            report_reading(path, f"{len(rates):,} sites{inverted}: {own.described(roles)}")
            found[None if genes is None else name] = PerSite(rates)
    return found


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
    r"""Read genes and a table of codon rates, and give each site of each gene its codon's rate.

    A final stop codon that has no rate is left out. A gene with any other codon that has none is
    treated as a faulty record is by `read_sequences`.

    Args:
        sequences: a FASTA file, or one plain sequence, as for `read_sequences`.
        codon_table: a table of rates, in DNA or RNA letters. It has a row for each codon, or blocks
            of such rows side by side, or the codons as its headings.
        column, decimal, sheet, kind, where: as for `read_rates`. They apply to the codon table.
        genes: the names of the genes to read; by default all.

    Returns:
        A dict with a `PerSite` for each gene, by its name.

    Raises:
        InputError: if the table cannot be read as rates of codons, or a gene that was asked for is
            faulty, or all are.

    Warns:
        PhysicsWarning: if a gene has a codon with the rate 0, which blocks it.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fasta, table = pathlib.Path(folder, "a.fasta"), pathlib.Path(folder, "codons.csv")
        ...     _ = fasta.write_text(">luc\nATGGCTGCTTAA\n")
        ...     _ = table.write_text("codon,rate\nATG,2.5\nGCT,4\n")
        ...     print(np.asarray(read_genes(fasta, table)["luc"]))
        [2.5 4.  4. ]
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
    """The rate of each codon, in DNA letters. A stop codon may lack one."""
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
    rates, inverted = _rates(source, listing, roles, kind, column is not None, path)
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
    report_reading(path, f"{len(table)} codons{inverted}: {listing.described(roles)}")
    return table


def _rates(
    source: Source, listing: Listing, roles: Roles, kind: Kind, chosen: bool, path: PathLike
) -> tuple[np.ndarray, str]:
    """The rates in the column of values, and a phrase for the report if they are 1 / time.

    A column that seems to hold times is refused unless ``kind`` is given, or only warned of if the
    user has ``chosen`` it.
    """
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
    """Whether a title or a row of units speaks of times, and the heading does not name a rate."""
    if {"rate", "rates", "k", "q"}.intersection(words_of(heading)) or "/" in heading:
        return False
    said = (
        r"\b(?:dwell|residence|waiting|decoding|elongation)[ _]times?\b|[\t,; ][(\[]?m?s[)\]]?\s*$"
    )
    return any(re.search(said, line[:500], re.I) and "rate" not in line.lower() for line in titles)
