"""Measured profiles, from a table."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from klsmft.errors import InputError, naming, unknown_name
from klsmft.files import PathLike
from klsmft.studies.tables.columns import bare_name, find_column, is_error, matching_columns
from klsmft.studies.tables.errors import Column, absolute_errors, error_column
from klsmft.studies.tables.layout import listing_of
from klsmft.studies.tables.lists import Listing
from klsmft.studies.tables.missing import ERROR_VALUE
from klsmft.studies.tables.rows import named_lines
from klsmft.studies.tables.source import read_source

_GENES = {"gene", "gene name", "gene id", "transcript", "transcript id", "orf", "chain"}
_REPLICATES = {"replicate", "rep", "sample"}
_MEANS = {"mean density"}


class Profiles(NamedTuple):
    """What `read_profiles` found. With a column of genes, the data are dicts by their names."""

    values: Any
    """``[replicate, site]``, with NaN for an empty cell, an NA or a spreadsheet's error."""
    error: Any
    labels: Any
    mean_density: Any
    """These three are None if there is no such column."""
    description: str


def read_profiles(
    path: PathLike,
    columns: str | int | Sequence[str | int] | None = None,
    *,
    error: str | int | None = None,
    labels: str | int | None = None,
    sites: Literal["rows", "columns"] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Profiles:
    """Read densities or counts, from a table with a row for each site or for each replicate.

    Columns called gene, replicate, site and mean density are recognised.

    Args:
        columns: those of the replicates, by heading or by number from 1, or ``"all"``.
        error: the column of standard errors, or ``"none"``.
        labels: a column of text, such as the codons.
        sites: whether they are the rows or the columns, where the table's shape leaves that open.
        delimiter, decimal, encoding, sheet: as for `read_table`.
    """
    if sites not in (None, "rows", "columns"):
        raise unknown_name("place of the sites", sites, ["rows", "columns"])
    with naming(path):
        source = read_source(path, delimiter, decimal, encoding, sheet)
        listing = listing_of(
            source, decimal, "value", None if sites is None else sites == "columns"
        )
        heads, counters = listing.headings, listing.counters()
        gene, replicate, mean = (
            next((k for k, heading in enumerate(heads) if bare_name(heading) in names), None)
            for names in (_GENES, _REPLICATES, _MEANS)
        )
        listing = listing.without_spacers(counters, [k for k in (gene, replicate) if k is not None])
        if len(listing.rows) < 2:
            raise InputError("it holds no profile of two sites or more")
        label = None if labels is None else find_column(heads, "label", labels)
        listing.require_calculated([k for k in (gene, replicate, label) if k is not None], "name")
        stated = None if error in (None, "none") else find_column(heads, "error", error)
        rest = [k for k in listing.numeric() if k not in (gene, replicate, mean, label, stated)]
        if mean is not None and not rest:
            rest, mean = [mean], None
        used = _replicate_columns(listing, rest, columns, sites)
        if error is None and len(used) == 1:
            stated = error_column(heads, used[0])
        numbers = listing.values([k for k in (*used, stated, mean) if k is not None], gaps=True)
        values, errors = numbers[:, : len(used)], None
        if stated is not None:
            own = Column(heads[stated], listing.cells(stated), numbers[:, len(used)])
            of = Column(heads[used[0]], listing.cells(used[0]), values[:, 0])
            errors = absolute_errors(own, of, source.text is None)[:, None] + 0 * values
        genes = _blocks(listing, gene, replicate, counters)

        def by_gene(column: Any, take: Callable[[Any, list[list[int]]], Any]) -> Any:
            found = {name: take(column, runs) for name, runs in genes.items() if column is not None}
            return found.get(None, found) if found else None

        names = None if label is None else listing.cells(label)
        if source.text is not None:
            source.text.warn_if_garbled(filter(None, [*genes, *(names or [])]))
        listing.warn(path)
        return Profiles(
            by_gene(values, _stacked),
            by_gene(errors, _stacked),
            by_gene(names, lambda names, runs: [names[k] for k in runs[0]]),
            by_gene(None if mean is None else numbers[:, -1], _one_value),
            _description(listing, values, genes, used, stated),
        )


def _stacked(values: np.ndarray, runs: list[list[int]]) -> np.ndarray:
    """From ``[row, column]`` to ``[replicate, site]``."""
    return np.vstack([values[rows].T for rows in runs])


def _one_value(means: np.ndarray, runs: list[list[int]]) -> float:
    own = means[np.hstack(runs)]
    if len(given := np.unique(own[~np.isnan(own)])) != 1:
        raise InputError(f"each gene needs one mean density, but one has {len(given)}")
    return float(given[0])


def _replicate_columns(
    listing: Listing, numeric: list[int], wanted: Any, sites: str | None
) -> list[int]:
    heads = listing.headings
    if wanted is not None and wanted != "all":
        names = [wanted] if isinstance(wanted, str | int) else wanted
        return list(dict.fromkeys(find_column(heads, "profile", name) for name in names))
    numeric = [k for k in numeric if not is_error(bare_name(heads[k]))]
    if not numeric:
        raise InputError("it has no column of densities or counts")
    if wanted == "all" or len(numeric) == 1 or listing.place == "column":
        return numeric
    named = [k for k in matching_columns(heads, "profile", None) if k in numeric]
    for found in (named, numeric):  # replicates have one name, but for a number or a last letter
        stems = {bare_name(heads[k]).rstrip("0123456789") for k in found}
        stems = stems if len(stems) == 1 else {stem.rpartition(" ")[0] or stem for stem in stems}
        if len(found) == 1 or (len(stems) == 1 and all(heads[k] for k in found)):
            return found
    across = "; if the sites run along the lines, give --sites columns" * (
        not any(heads) and not sites
    )
    raise InputError(
        f"{len(numeric)} columns could be the profile: choose by heading or number "
        f"(--profile-column), or take them all as replicates (--profile-column all){across}"
    )


def _blocks(
    listing: Listing, gene: int | None, replicate: int | None, counters: list[int]
) -> dict[Any, list[list[int]]]:
    """For each gene and each of its replicates, the rows."""
    rows: dict[Any, dict[Any, list[int]]] = {}
    for number, row in enumerate(listing.rows):
        name, run = (None if k is None else row.cells[k] for k in (gene, replicate))
        if name is not None and (not name or ERROR_VALUE.fullmatch(name)):
            raise InputError(f"{listing.place} {row.line}: the gene's name is missing")
        rows.setdefault(name, {}).setdefault(run, []).append(number)
    for name, runs in rows.items():
        for block in runs.values():
            listing._replace(rows=[listing.rows[k] for k in block]).check_order(counters)
        firsts = (listing.rows[block[0]].cells for block in runs.values())
        starts = {tuple(cells[k] for k in counters if listing.headings[k]) for cells in firsts}
        if len(set(map(len, runs.values()))) > 1 or len(starts) > 1:
            raise InputError(f"the replicates of {name or 'the gene'} are not of the same sites")
    return {name: list(runs.values()) for name, runs in rows.items()}


def _description(
    listing: Listing,
    values: np.ndarray,
    genes: dict[Any, list[list[int]]],
    used: list[int],
    error: int | None,
) -> str:
    def called(columns: list[int]) -> str:
        other = "line" if listing.place == "column" else "column"
        names = [
            repr(listing.headings[k][:40]) if listing.headings[k] else f"{other} {k + 1}"
            for k in columns
        ]
        return ", ".join(names if len(names) < 5 else [names[0], "...", names[-1]])

    replicates = len(used) * max(map(len, genes.values()))
    sites, gaps = sum(len(runs[0]) for runs in genes.values()), int(np.isnan(values).sum())
    masked = [listing.rows[k].line for k in np.flatnonzero(np.isnan(values).any(1))]
    return (
        f"{len(genes):,} genes, " * (None not in genes)
        + f"{replicates:,} replicates of " * (replicates > 1)
        + f"{sites:,} sites, from {called(used)}"
        + ("" if error is None else f", with errors from {called([error])}")
        + f"; {gaps:,} cells without a value are masked" * (gaps > 0)
        + f" ({named_lines(masked, listing.place)})" * (gaps > 0)
    )
