"""From the rows of a table to the sites of each gene, as its `Roles` say."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from klsmft.errors import InputError, unknown_name, warn
from klsmft.files import PathLike
from klsmft.models.values import check_chain_length
from klsmft.studies.tables.columns import bare_name
from klsmft.studies.tables.lists import Listing, whole_number_in
from klsmft.studies.tables.missing import ERROR_VALUE
from klsmft.studies.tables.roles import Roles, is_row_number, option

Missing = Literal["zero", "mask"] | None
NO_ROW = -1


def chosen_genes(names: Sequence[Any], wanted: Any) -> list[Any]:
    """The ``wanted`` genes among ``names``, in the order asked for; by default all of them."""
    if wanted is None:
        return list(names)
    asked = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    if not asked:
        raise InputError("the list of genes is empty")
    known = set(names)
    for name in (name for name in map(str, asked) if name not in known):
        close = [x for x in filter(None, names) if name.casefold() in x.casefold()] or names
        raise unknown_name("gene", name, filter(None, close[:20]))
    return list(dict.fromkeys(map(str, asked)))


def arranged(
    listing: Listing, roles: Roles, path: PathLike, genes: Any, missing: Missing
) -> dict[Any, np.ndarray]:
    """For each gene, an array ``[replicate, site]`` of indices into the rows, or `NO_ROW`.

    Without a column of genes, the one key is None.
    """
    gene, replicate, site = roles.one("genes"), roles.one("replicates"), roles.one("sites")
    listing.require_calculated([k for k in (gene, replicate) if k is not None], "name")
    listing.require_calculated([*roles["sites"], *roles["ends"]], "site")
    rows: dict[Any, dict[Any, list[int]]] = {}
    spellings: dict[Any, dict[Any, None]] = {}
    for number, row in enumerate(listing.rows):
        name, run = (None if k is None else row.cells[k] for k in (gene, replicate))
        if name is not None and (not name or ERROR_VALUE.fullmatch(name)):
            raise InputError(f"{listing.place} {row.line}: the gene's name is missing")
        spellings.setdefault(name and name.casefold(), {}).setdefault(name)
        rows.setdefault(name, {}).setdefault(run, []).append(number)
    for first, *others in (list(each) for each in spellings.values() if len(each) > 1):
        _join_if_one(listing, site, rows, first, others, path)
    if gene is not None and 1 < len(rows) == len(listing.rows):
        raise InputError(
            f"each gene of {listing.called(gene)} has one row, and so a single site. If each line "
            "is a gene, give --sites columns --gene-column and its number; or else "
            f"{option(listing, 'ignore-column')}"
        )
    if genes is not None and gene is None:
        raise InputError(
            f"it has no column of genes to choose from ({option(listing, 'gene-column')})"
        )
    found = {}
    for name in chosen_genes(list(rows), genes):
        blocks = list(rows[name].values())
        if site is not None:
            blocks = _by_site(listing, roles, blocks, missing)
        if len(set(map(len, blocks))) > 1:
            raise InputError(f"the replicates of {name or 'the gene'} are not of the same sites")
        found[name] = np.array(blocks)
    if roles["ends"] and not missing and (gaps := sum((x == NO_ROW).sum() for x in found.values())):
        warn(
            f"{path}: sites in no interval are taken as 0 ({gaps:,} of them). To leave them out, "
            "give --missing mask"
        )
    if site is not None and not is_row_number(bare_name(listing.headings[site])):
        _warn_if_continued(listing, site, found, path)
    return found


def _join_if_one(
    listing: Listing,
    site: int | None,
    rows: dict[Any, Any],
    first: str,
    others: list[str],
    path: Any,
) -> None:
    """Merge genes whose names differ only in case, unless that would list a site twice.

    Without a column of sites they stay apart. Either way there is a warning.
    """
    every = [(run, k) for name in (first, *others) for run, own in rows[name].items() for k in own]
    places = {(run, k if site is None else listing.rows[k].cells[site]) for run, k in every}
    listed = " and ".join(f"{name!r:.40}" for name in (first, *others))
    if site is None or len(places) < len(every):
        warn(f"{path}: {listed} differ only in their case, and are taken as different genes")
        return
    warn(f"{path}: {listed} are taken as one gene")
    for name in others:
        for run, own in rows.pop(name).items():
            rows[first].setdefault(run, []).extend(own)


def _by_site(
    listing: Listing, roles: Roles, blocks: list[list[int]], missing: Missing
) -> list[Any]:
    """Each replicate's rows in the order of their sites."""
    (site,), end = roles["sites"], roles.one("ends")
    may_be_an_index = is_row_number(bare_name(listing.headings[site])) and not roles.site_is_chosen
    if may_be_an_index and end is None:
        for block in blocks:
            numbers = _numbers(listing, site, block)
            _require_steps(listing, site, block, numbers, "the rows must be the sites in order")
        return blocks
    starts = [_numbers(listing, site, block) for block in blocks]
    ends = [x + 1 for x in starts] if end is None else [_numbers(listing, end, x) for x in blocks]
    first, last = min(map(min, starts)), max(map(max, ends))
    if end is not None:
        _require_bedgraph_intervals(listing, blocks, starts, ends)
        first = 0
    found = np.full((len(blocks), check_chain_length(int(last - first))), NO_ROW)
    for own, block, begins, stops in zip(found, blocks, starts, ends, strict=True):
        for number, a, b in zip(block, begins - first, stops - first, strict=True):
            if (earlier := own[a:b].max()) != NO_ROW:
                row, other = listing.rows[number], listing.rows[earlier]
                raise InputError(
                    f"{listing.place} {row.line}: site {row.cells[site]!r:.20} is on "
                    f"{listing.place} {other.line} too. If there are several genes, name their "
                    f"column ({option(listing, 'gene-column')}); or take some rows "
                    f"({option(listing, 'where')})"
                )
            own[a:b] = number
        if (end is None and not missing) or listing.what == "rate":
            remedy = "every site needs its rate"
            if listing.what != "rate":
                remedy = "say what the sites between hold (--missing zero or mask, or missing=)"
            order = np.argsort(begins)
            in_order = np.take(block, order).tolist()
            _require_steps(listing, site, in_order, begins[order], remedy, stops[order])
    if not missing and end is None and (found == NO_ROW).any():
        raise InputError(
            "the replicates of a gene are not of the same sites: give --missing zero or mask"
        )
    if listing.what == "rate" and (found == NO_ROW).any():
        raise InputError("the intervals do not start at 0, and every site needs its rate")
    return list(found)


def _require_bedgraph_intervals(
    listing: Listing, blocks: list[list[int]], starts: list[np.ndarray], ends: list[np.ndarray]
) -> None:
    """Refuse intervals that do not count from 0 and leave out their end, as a bedGraph's do."""
    for block, a, b in zip(blocks, starts, ends, strict=True):
        closed = (a[1:] == b[:-1] + 1).all() and len(a) > 2 and a[0] == 1
        if closed or (a >= b).any() or a.min() < 0:
            raise InputError(
                f"{listing.place} {listing.rows[block[0]].line}: these intervals do not count "
                "from 0 and leave out their end, as a bedGraph's do. If each row is one site, "
                f"leave out both columns ({option(listing, 'ignore-column')})"
            )


def _numbers(listing: Listing, column: int, block: list[int]) -> np.ndarray:
    """The whole numbers that a column holds in these rows."""
    found = np.array([whole_number_in(listing.rows[k].cells[column]) for k in block])
    for k in np.flatnonzero(~(abs(found) < 1e15))[:1]:
        row = listing.rows[block[k]]
        raise InputError(
            f"{listing.place} {row.line}: site {row.cells[column]!r:.20} is no whole number"
        )
    return found.astype(int)


def _require_steps(
    listing: Listing,
    site: int,
    block: list[int],
    numbers: np.ndarray,
    remedy: str,
    ends: Any = None,
) -> None:
    """Refuse a row whose site does not follow the last one, or start where that interval ends."""
    for k in np.flatnonzero(numbers[1:] != (numbers + 1 if ends is None else ends)[:-1])[:1]:
        earlier, row = listing.rows[block[k]], listing.rows[block[k + 1]]
        raise InputError(
            f"{listing.place} {row.line}: site {row.cells[site]!r:.20} follows "
            f"{earlier.cells[site]!r:.20}: {remedy}. If each row is the next site all the same, "
            f"leave out {listing.called(site)} ({option(listing, 'ignore-column')})"
        )


def _warn_if_continued(
    listing: Listing, site: int, genes: dict[Any, np.ndarray], path: Any
) -> None:
    """Warn if a gene's sites go on from those of the last: its name may be that one, misspelt."""
    for (name, rows), (later, more) in itertools.pairwise(genes.items()):
        last, first = (
            whole_number_in(listing.rows[k].cells[site]) for k in (rows.max(), more.min())
        )
        if first == last + 1 and NO_ROW not in more:
            warn(
                f"{path}: the sites of {later!r:.40} go on from those of {name!r:.40}: "
                "are they one gene?"
            )
            return
