"""``klsmft fit``: the parameters that explain a table of measured fluxes."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.data import Bounds, FileOptions, bound, check_files, of_data
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import Cluster, of_output, option
from klsmft.cli.output import Output, Plot, figure, note, progress_bar, write
from klsmft.errors import InputError, unknown_name


@dataclass(frozen=True)
class DataOptions:
    """Which column holds what. What is not given is worked out from the headings."""

    density_column: Annotated[
        list[str] | None,
        of_data(
            "--density-column", "COLUMN", "A heading, or a number from 1; once for each species."
        ),
    ] = None
    flux_column: Annotated[
        str | None, of_data("--flux-column", "COLUMN", "A heading, or a number from 1.")
    ] = None
    error_column: Annotated[
        str | None, of_data("--error-column", "COLUMN", "Standard errors of the flux, or none.")
    ] = None
    weight_column: Annotated[
        str | None, of_data("--weight-column", "COLUMN", "Relative weights, instead of errors.")
    ] = None
    parameter_columns: Annotated[
        list[str] | None,
        of_data("--parameter-column", "NAME[=COLUMN]", "A parameter that differs from row to row."),
    ] = None
    skip_invalid: Annotated[
        bool, of_data("--skip-invalid", None, "Leave out rows that lack a number, and say so.")
    ] = False

    def read(
        self, path: str, model: "km.Model", form: FileOptions
    ) -> tuple["km.Table", Any, "km.Model"]:
        """The table, the ``density`` to fit, and the model with any parameters from the table."""
        from klsmft.models.filling import densities_of

        species = densities_of(model) if model.conserved else 0
        roles = ["density"] if species == 1 else [f"density {k + 1}" for k in range(species)]
        given = self.density_column or []
        if len(given) != species and (given or species > 1):
            raise InputError(f"{model.name} needs --density-column {species} times")
        columns: dict[str, Any] = {} if species == 1 else {"density": None}
        columns |= dict(zip(roles, given, strict=False))
        named = {"flux": self.flux_column, "error": self.error_column, "weight": self.weight_column}
        columns |= {role: name for role, name in named.items() if name is not None}
        if self.error_column == "none":
            columns["error"] = None
        varying = {}
        for text in self.parameter_columns or []:
            name, _, column = (part.strip() for part in text.partition("="))
            if name not in model.parameters:
                raise unknown_name("parameter", name, model.parameters)
            varying[name] = f"parameter {name}"
            columns[varying[name]] = column or name
        table = km.read_table(path, columns, skip_invalid=self.skip_invalid, **vars(form))
        density = table["density"] if species == 1 else tuple(table[r] for r in roles) or None
        return table, density, model.replace({name: table[role] for name, role in varying.items()})


def fit(
    data: Annotated[str, typer.Argument(metavar="DATA.csv", help="A table of density and flux.")],
    model_options: ModelOptions,
    data_options: DataOptions,
    file_options: FileOptions,
    output: Output,
    n: Cluster = "2",
    free: Annotated[
        list[str] | None,
        option(
            "--free",
            "NAMES",
            "What to fit: parameters, density_scale, flux_scale. By default, what has no value.",
        ),
    ] = None,
    density_scale: Annotated[
        str | None, option("--density-scale", "X", "One particle per site, in the data's unit.")
    ] = None,
    flux_scale: Annotated[
        str | None, option("--flux-scale", "X", "A flux of 1, in the unit of the data.")
    ] = None,
    bounds: Bounds = None,
    starts: Annotated[str, option("--starts", "N", "The number of starting points.")] = "48",
    residuals: Annotated[
        str | None, of_output("--residuals", "Write each row's fit as CSV.")
    ] = None,
    plot: Plot = None,
) -> None:
    """Fit a model to measured fluxes, by least squares.

    A value given for a free parameter is a first guess. KLS depends only on J/T and E/T, so fix T.

    Examples:
      klsmft fit data.csv --T 1 --n 4 --plot fit.png
      klsmft fit traffic.csv --T 1 --free J,E,density_scale,flux_scale
      klsmft fit data.csv --model tasep --density-column rho --flux-column 3
    """
    check_files([data], output, residuals, plot)
    cluster = parsing.cluster(n)
    scales = {"density_scale": density_scale, "flux_scale": flux_scale}
    settings: dict[str, Any] = {k: parsing.number(k, v) for k, v in scales.items() if v is not None}
    settings["bounds"] = dict(map(bound, bounds or []))
    settings["starts"] = parsing.whole("starts", starts)

    table, density, model = data_options.read(data, model_options.build(), file_options)
    note(f"read {table!r}{_left_out(table)}")

    from klsmft.studies.export import csv_text, provenance

    with progress_bar("Fitting") as progress:
        result = km.fit(
            model,
            cluster,
            density,
            table["flux"],
            free=",".join(free) if free else None,
            error=table.get("error"),
            weight=table.get("weight"),
            progress=progress,
            **settings,
        )
    output.wrapped(str(result))
    origin = provenance(
        result.model,
        data=data,
        n=cluster,
        data_rows=len(table.lines),
        density_scale=result.density_scale,
        flux_scale=result.flux_scale,
        r_squared=result.r_squared,
        rms=result.rms,
        chi_squared=result.chi_squared,
        covariance=result.covariance,
        summary=str(result),
    )
    estimates = result.parameters
    columns = {
        "parameter": list(estimates),
        "value": [estimate.value for estimate in estimates.values()],
        "error": [estimate.error for estimate in estimates.values()],
        "undetermined": [result.undetermined.get(name, "") for name in estimates],
    }
    output.save(columns, origin)
    if residuals is not None:
        fitted = {"fitted": table["flux"] - result.residuals, "residual": result.residuals}
        write(residuals, csv_text({"line": table.lines, **table, **fitted}, origin))
    if plot is not None:
        _draw(plot, result, table)


def _left_out(table: "km.Table") -> str:
    """For the report, the lines other than headings that gave no row, by their kind."""
    from klsmft.studies.tables.messages import named_lines

    kinds = defaultdict(list)
    for line, reason in table.skipped.items():
        kinds[reason if reason.isalpha() else "invalid"].append(line)
    kinds.pop("headings", None)
    return "".join(f"; {kind} on {named_lines(lines)}" for kind, lines in kinds.items())


def _draw(path: str, result: "km.Fit", table: "km.Table") -> None:
    """The data and the fit, above the residuals."""
    from klsmft.studies.plots.drawing import plain, set_title

    with figure(path, (6.4, 5.6)) as drawing:
        above, below = drawing.subplots(2, sharex=True, height_ratios=[3, 1])
        result.plot(above)
        result.plot_residuals(below)
        for role, label in (("flux", above.set_ylabel), (below.get_xlabel(), below.set_xlabel)):
            if not table.headings.get(role, "column ").startswith("column "):
                label(plain(table.headings[role][:60]))
        values = [
            f"{name} not determined" if name in result.undetermined else f"{name} = {estimate}"
            for name, estimate in result.parameters.items()
        ]
        title = ",  ".join(
            v.replace(" ", "\u00a0") for v in [*values, f"R² = {result.r_squared:.3f}"]
        )
        set_title(above, plain(title), fontsize="small")
        above.set_xlabel("")
