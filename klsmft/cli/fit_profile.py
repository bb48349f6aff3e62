"""``klsmft fit-profile``: the rates that explain the density along a chain."""

import dataclasses
from typing import Annotated, Any

import typer

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.data import Bounds, FileOptions, bound, check_files, of_data
from klsmft.cli.model import ModelOptions, one_value
from klsmft.cli.options import Size, of_output, option, usual_cluster
from klsmft.cli.output import Output, Plot, figure, progress_bar, write
from klsmft.errors import InputError, TooLargeError

_MOST_DRAWN = 4


@dataclasses.dataclass(frozen=True)
class ProfileOptions:
    """Which column holds what, and what else is known of the profile."""

    profile_columns: Annotated[
        list[str] | None,
        of_data(
            "--profile-column", "COLUMN", "A heading or number, once for each replicate; or all."
        ),
    ] = None
    error_column: Annotated[
        str | None, of_data("--error-column", "COLUMN", "Standard errors, or none.")
    ] = None
    sites: Annotated[
        str | None, of_data("--sites", "rows|columns", "Whether the sites are rows or columns.")
    ] = None
    gene_column: Annotated[
        str | None, of_data("--gene-column", "COLUMN", "The column that names the genes.")
    ] = None
    site_column: Annotated[
        str | None, of_data("--site-column", "COLUMN", "The column that numbers the sites.")
    ] = None
    where: Annotated[
        list[str] | None, of_data("--where", "COLUMN=X", "Only the rows with this entry.")
    ] = None
    ignore: Annotated[
        list[str] | None, of_data("--ignore-column", "COLUMN", "A column that does not matter.")
    ] = None
    missing: Annotated[
        str | None, of_data("--missing", "zero|mask", "What a site without a row holds.")
    ] = None
    mean_density: Annotated[
        str | None,
        of_data("--mean-density", "C", "Particles per site. The table then holds counts."),
    ] = None
    mean_density_error: Annotated[
        str | None, of_data("--mean-density-error", "X", "The standard error of that mean.")
    ] = None
    mask: Annotated[
        str | None, of_data("--mask", "0:9,50", "Sites to leave out, counted from 0.")
    ] = None
    by: Annotated[
        str | None,
        of_data("--by", "COLUMN", "Share a rate by these labels; codon, with --sequence."),
    ] = None

    def read(
        self, path: str | None, form: FileOptions, has_sequence: bool, genes: list[str] | None
    ) -> tuple[dict[str, Any], Any]:
        """The data as keyword arguments of `fit_profile`, and the table's labels, if any."""
        given: dict[str, Any] = {
            name: parsing.number(name.replace("_", " "), text)
            for name in ("mean_density", "mean_density_error")
            if (text := getattr(self, name)) is not None
        }
        if path is None:
            if self.mean_density is None or self.by or self.mask:
                raise InputError("give a table of profiles, or --mean-density alone")
            return given, None
        columns = self.profile_columns
        options: dict[str, Any] = {
            "error": self.error_column,
            "labels": None if has_sequence else self.by,
            "sites": self.sites,
            "gene_column": self.gene_column,
            "site_column": self.site_column,
            "where": parsing.entries(self.where),
            "ignore": self.ignore or (),
            "missing": self.missing,
            "genes": genes,
        }
        table = km.read_profiles(
            path, "all" if columns == ["all"] else columns, **options, **vars(form)
        )
        if table.mean_density is not None:
            given.setdefault("mean_density", table.mean_density)
        given |= {"counts" if "mean_density" in given else "densities": table.values}
        given |= {"error": table.error, "mask": self.mask and _sites(self.mask)}
        return given, table.labels


def fit_profile(
    model_options: ModelOptions,
    profile_options: ProfileOptions,
    file_options: FileOptions,
    output: Output,
    data: Annotated[
        str | None, typer.Argument(metavar="PROFILE.csv", help="Densities or counts.")
    ] = None,
    n: Annotated[
        str | None, option("--n", "N", "Cluster size; by default twice the width, or 4.")
    ] = None,
    free: Annotated[
        list[str] | None, option("--free", "NAMES", "What to fit. By default, what has no value.")
    ] = None,
    per_gene: Annotated[
        list[str] | None, option("--per-gene", "NAMES", "Parameters to fit for each gene.")
    ] = None,
    bounds: Bounds = None,
    size: Size = None,
    residuals: Annotated[
        str | None, of_output("--residuals", "Write each site's fit as CSV.")
    ] = None,
    plot: Plot = None,
) -> None:
    """Fit the rates of an open chain to its measured profile.

    The model is by default the open TASEP. A rate without a value is fitted at each site.

    Examples:
      klsmft fit-profile densities.csv --alpha 0.15 --width 9 --plot fit.png
      klsmft fit-profile reads.csv --mean-density 0.02 --width 9 --csv rates.csv
      klsmft fit-profile genes.csv --by codon --per-gene alpha --width 9
      klsmft fit-profile --rates q.dat --mean-density 0.023 --width 9 --free alpha
    """
    from klsmft.studies.tables.arranging import chosen_genes

    chosen = model_options
    check_files([data, chosen.rates, chosen.sequence, chosen.codon_table], output, residuals, plot)
    sequence = chosen.sequence if profile_options.by == "codon" else None
    # If other files are given, --gene may pick from those, and the profile need not name its gene.
    of_rates = chosen.rates or chosen.codon_table
    given, labels = profile_options.read(
        data, file_options, bool(sequence), None if of_rates or sequence else chosen.genes
    )
    for name in ("counts", "densities"):
        if isinstance(profiles := given.get(name), dict):
            given[name] = {x: profiles[x] for x in chosen_genes(list(profiles), chosen.genes)}
        if sequence and name in given:
            labels = _codons(sequence, given[name], chosen.genes)
    if sequence and not chosen.codon_table:
        chosen = dataclasses.replace(chosen, sequence=None)
    if not of_rates:
        chosen = dataclasses.replace(chosen, genes=None)
    model, ranges = chosen.build_with_ranges(opened=True)
    models: Any = model
    for name, values in ranges.items():
        if not isinstance(values, dict):
            raise one_value(name)
        models = {gene: model.replace({name: rates}) for gene, rates in values.items()}
    unset = [k for k, v in model.parameters.items() if v is None and k not in ranges]
    names = [name.strip() for name in ",".join(free).split(",")] if free else unset

    from klsmft.studies.export import csv_text, provenance
    from klsmft.studies.fit.profile.unknowns import acts_in_bulk

    cluster = parsing.whole("n", n or usual_cluster(model))
    shared = {name: labels for name in names if labels is not None and acts_in_bulk(model, name)}
    if labels is not None and not shared:
        raise InputError("--by needs a free parameter of the sites, such as q")
    with progress_bar("Fitting") as progress:
        result = km.fit_profile(
            models,
            cluster,
            free=names,
            labels=shared,
            per_gene=",".join(per_gene) if per_gene else (),
            size=size,
            bounds=dict(map(bound, bounds or [])),
            progress=progress,
            **given,
        )
    output.wrapped(str(result))
    fitted = model if isinstance(result.model, dict) else result.model
    origin = provenance(
        fitted, data=data, n=cluster, chi_squared=result.chi_squared, summary=str(result)
    )
    output.save(result.table(), origin)
    if residuals is not None:
        write(residuals, csv_text(result.profile_table(), origin))
    if plot is not None:
        _draw(plot, result)


def _sites(text: str) -> list[int]:
    """Read ``--mask``: numbers and ``FIRST:LAST`` ranges. A negative one counts from the far end.

    A list without ranges keeps its repeats, since it may be a 0 or a 1 for every site.
    """
    from klsmft.models.values import MAX_CHAIN

    sites: list[int] = []
    for part in text.split(","):
        ends = [parsing.whole("a masked site", end) for end in part.split(":")]
        if len(ends) > 2 or ends[0] > ends[-1]:
            raise InputError(f"--mask takes sites and ranges, as in 0:9,50,-5:-1, got {part!r:.40}")
        if len(sites) + ends[-1] - ends[0] > MAX_CHAIN:
            raise TooLargeError(
                f"--mask names more than the {MAX_CHAIN:,} sites that a chain may have"
            )
        sites += range(ends[0], ends[-1] + 1)
    return sorted(set(sites)) if ":" in text else sites


def _codons(path: str, profiles: Any, wanted: list[str] | None) -> Any:
    """The codons of each gene that has a profile, without a final stop that the profile lacks."""
    from klsmft.studies.chains.sequences import STOPS

    genes = km.read_sequences(path, list(profiles) if isinstance(profiles, dict) else wanted)
    if not isinstance(profiles, dict) and len(genes) > 1:
        raise InputError(
            f"{path} has several genes, and the profile names none: choose with --gene"
        )
    found = {}
    by_gene = profiles if isinstance(profiles, dict) else dict.fromkeys(genes, profiles)
    for name, values in by_gene.items():
        spare = len(genes[name]) == values.shape[1] + 1 and genes[name][-1] in STOPS
        found[name] = genes[name][:-1] if spare else genes[name]
    return found if isinstance(profiles, dict) else found[name]


def _draw(path: str, result: "km.ProfileFit") -> None:
    """The first few profiles, and under them the rates."""
    from klsmft.studies.plots.drawing import plain, set_title

    genes = list(result.model)[:_MOST_DRAWN] if isinstance(result.model, dict) else [None]
    by_site = any(site is not None for site in result.table()["site"])
    # Shared rates are drawn once, at the end; and not at all if one chain has only one or two.
    with_rates = genes if by_site else genes[-1:]
    with_rates = [] if len(result.estimates) < 3 and len(genes) == 1 else with_rates
    plots = result.plot, result.plot_rates
    panels = [(gene, draw) for gene in genes for draw in plots[: 1 + (gene in with_rates)]]
    with figure(path, (9, 0.6 + 2.5 * len(panels))) as drawing:
        one_chain = by_site and len(genes) == 1
        axes = drawing.subplots(len(panels), squeeze=False, sharex=one_chain).ravel()
        for ax, (gene, draw) in zip(axes, panels, strict=True):
            draw(ax, gene)
            if gene is not None and draw == result.plot:
                set_title(ax, plain(gene), fontsize="small")
