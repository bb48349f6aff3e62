"""Measured profiles, from a table."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from klsmft.errors import InputError, naming, unknown_name
from klsmft.files import PathLike, report_reading
from klsmft.studies.tables.arranging import NO_ROW, Missing, arranged
from klsmft.studies.tables.errors import Column, absolute_errors
from klsmft.studies.tables.layout import listing_of
from klsmft.studies.tables.lists import Listing
from klsmft.studies.tables.messages import named_lines
from klsmft.studies.tables.reshaping import genes_by_line
from klsmft.studies.tables.roles import Choices, Roles, Wanted, selected
from klsmft.studies.tables.source import read_source


class Profiles(NamedTuple):
    """What `read_profiles` found. With a column of genes, the data are dicts by their names.

    ``error``, ``labels`` and ``mean_density`` are None if the table has no such column.
    """

    values: Any
    """``[replicate, site]``, with NaN for an empty cell, an NA or a spreadsheet's error."""
    error: Any
    labels: Any
    mean_density: Any
    description: str
    """What was read, and what each column was taken for."""


def read_profiles(
    path: PathLike,
    columns: Wanted | Sequence[Wanted] | None = None,
    *,
    error: Wanted | None = None,
    labels: Wanted | None = None,
    sites: Literal["rows", "columns"] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Wanted | None = None,
    genes: str | Sequence[str] | None = None,
    gene_column: Wanted | None = None,
    site_column: Wanted | None = None,
    where: Mapping[Wanted, Any] | None = None,
    ignore: Wanted | Sequence[Wanted] = (),
    missing: Missing = None,
) -> Profiles:
    r"""Read measured densities or counts, for `fit_profile`.

    The file is a table with a row for each site, for each replicate or for each gene, or a
    bedGraph. A column is given by its heading, or by its number from 1. What is not given is worked
    out from the file.

    Args:
        path: a text file or a workbook, which may be packed by gzip.
        columns: the column of the profile, a list of those of the replicates, or ``"all"``.
        error: the column of standard errors, or ``"none"`` to leave it out.
        labels: a column with a label for each site, such as its codon.
        sites: ``"rows"`` or ``"columns"``, whichever are the sites, if the table's shape leaves
            that open. With ``"columns"`` and a ``gene_column``, each line is a gene.
        delimiter, decimal, encoding, sheet: as for `read_table`.
        genes: the names of the genes to read; by default all.
        gene_column: the column that names the genes.
        site_column: the column that numbers the sites.
        where: read only the rows with these entries, as in ``{"condition": "WT"}``.
        ignore: columns that mean nothing to the profile, though they look as if they might.
        missing: ``"zero"`` or ``"mask"``, for the sites that have no row. By default they are
            refused, except between a bedGraph's intervals, where they are 0 with a warning.

    Returns:
        A named tuple. Its ``values`` and ``error`` are arrays ``[replicate, site]``, with NaN for a
        cell without a value. ``labels`` is a list, and ``mean_density`` a number. All but
        ``values`` are None without such a column, and all four are dicts by name if a column names
        the genes. ``description`` says what each column was taken for.

    Raises:
        InputError: if the file can be read in more than one way, or a cell cannot be read. The
            message names the line, or the argument that settles it.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "reads.csv")
        ...     _ = path.write_text("site,reads\n1,12\n2,NA\n3,7\n")
        ...     print(read_profiles(path).values)
        [[12. nan  7.]]
    """
    if sites not in (None, "rows", "columns"):
        raise unknown_name("place of the sites", sites, ["rows", "columns"])
    if missing not in (None, "zero", "mask"):
        raise unknown_name("value of missing", missing, ["zero", "mask"])
    with naming(path):
        source, listing = read_source(path, delimiter, decimal, encoding, sheet), None
        if sites != "rows" and columns is None and (sites is None or gene_column is not None):
            listing = genes_by_line(source, decimal, "value", sites == "columns", path)
        gene_column = None if listing else gene_column
        listing = listing or listing_of(source, decimal, "value", sites and sites == "columns")
        chosen = Choices(columns, error, labels, gene_column, site_column, ignore, where or {})
        roles = Roles(listing := selected(listing, chosen.where), chosen)
        listing = listing.without_spacers(roles["sites"], roles["genes"] + roles["replicates"])
        listing.require_calculated(roles["labels"], "name")
        rows = arranged(listing, roles, path, genes, missing)
        if max(each.shape[1] for each in rows.values()) < 2:
            raise InputError("it holds no profile of two sites or more")
        used, stated, mean = roles["values"], roles.one("errors"), roles.one("mean density")
        numbers = listing.values([*used, *roles["errors"], *roles["mean density"]], gaps=True)
        values, errors = numbers[:, : len(used)], None
        if stated is not None:
            own = Column(listing.headings[stated], listing.cells(stated), numbers[:, len(used)])
            of = Column(listing.headings[used[0]], listing.cells(used[0]), values[:, 0])
            errors = absolute_errors(own, of, source.text is None)[:, None] + 0 * values

        def by_gene(column: Any, take: Callable[[Any, np.ndarray], Any]) -> Any:
            found = {name: take(column, own) for name, own in rows.items() if column is not None}
            return found.get(None, found) if found else None

        zero = missing == "zero" or (missing is None and roles["ends"])
        names = [*listing.cells(roles["labels"][0]), "unknown"] if roles["labels"] else None
        if source.text is not None:
            source.text.warn_if_garbled(filter(None, [*rows, *(names or [])]))
        listing.warn(path)
        report_reading(path, description := _description(listing, roles, values, rows))
        return Profiles(
            by_gene(_with_row_of(values, 0 if zero else np.nan), _stacked),
            by_gene(errors if errors is None else _with_row_of(errors, 0), _stacked),
            by_gene(names, lambda names, own: [names[k] for k in own.max(0)]),
            by_gene(None if mean is None else numbers[:, -1], _one_value),
            description,
        )


def _with_row_of(values: np.ndarray, filling: float) -> np.ndarray:
    """Append a row of ``filling``, which the index `NO_ROW` (-1) then picks."""
    return np.pad(values, [(0, 1), (0, 0)], constant_values=filling)


def _stacked(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """From ``[row, column]`` to ``[replicate, site]``."""
    return np.vstack([values[own].T for own in rows])


def _one_value(means: np.ndarray, rows: np.ndarray) -> float:
    """The one mean density that a gene's rows state."""
    own = means[rows[rows != NO_ROW]]
    if len(given := np.unique(own[~np.isnan(own)])) != 1:
        raise InputError(f"each gene needs one mean density, but one has {len(given)}")
    return float(given[0])


def _description(listing: Listing, roles: Roles, values: np.ndarray, genes: dict[Any, Any]) -> str:
    replicates = len(roles["values"]) * max(map(len, genes.values()))
    sites = sum(rows.shape[1] for rows in genes.values())
    masked = [listing.rows[k].line for k in np.flatnonzero(np.isnan(values).any(1))]
    empty, numbering = int(np.isnan(values).sum()), ""
    if (site := roles.one("sites")) is not None and not roles["ends"]:
        first = listing.rows[next(iter(genes.values()))[:, 0].max()].cells[site]
        numbering = f"; position {first:.20} of the file is site 0 of the results" * (first != "0")
    cells = f"{empty:,} cells without a value are" if empty > 1 else "1 cell without a value is"
    return (
        f"{len(genes):,} gene{'s' * (len(genes) > 1)}, " * (None not in genes)
        + f"{replicates:,} replicates of " * (replicates > 1)
        + f"{sites:,} sites: {listing.described(roles)}"
        + f"; {cells} masked" * bool(masked)
        + f" ({named_lines(masked, listing.place)})" * bool(masked)
        + numbering
    )
