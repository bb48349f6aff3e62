"""``klsmft flux``: the steady flux at a point or along ranges, in theory and simulation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import klsmft as km
from klsmft.cli.grid import GridOptions, GridPlots, require_every_point
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import Protocol, chosen_clusters, option
from klsmft.cli.output import Output, digits, progress_bar
from klsmft.cli.points import cell, column_heading, heading, heading_of
from klsmft.errors import InputError

if TYPE_CHECKING:
    from klsmft.studies.sweep.results import Results
    from klsmft.studies.sweep.study import Study

Columns = dict[str, Any]


def flux(
    model_options: ModelOptions,
    options: GridOptions,
    protocol: Protocol,
    output: Output,
    plots: GridPlots,
    extrema: Annotated[
        bool,
        option(
            "--extrema", None, "Find the densities at which the flux has a maximum or a minimum."
        ),
    ] = False,
) -> None:
    """Calculate the steady flux at a point or along ranges, in theory and simulation.

    The density and any parameter take a number, a list such as 1,2,inf,
    or a range FIRST:LAST:COUNT (add :log for equal ratios).

    Examples:
      klsmft flux --J -1 --E 3 --T 0.5 --density 0.5 --n 1,2,4 --gradients
      klsmft flux --J -1 --E 3 --T 0.5 --density 0:1:21 --simulate --plot F.png
      klsmft flux --J 1 --E 1,4 --T 0.1:10:30:log --density 0.5 --csv -
      klsmft flux --J -1 --E 3 --T 0.5 --extrema
      klsmft flux --dim 2 --J -1 --E 1 --T 1.8,3 --density 0.5 --n 2 --period auto
      klsmft flux --model contact-process --set lambda=2:5:4
    """
    output.check(*plots.paths)
    if extrema and options.period is not None:
        raise InputError("--extrema are those of the uniform state: leave out --period")
    if extrema and options.density is None:
        if (
            options != GridOptions(n=options.n, check_stability=options.check_stability)
            or any(plots.paths)
            or protocol.given()
        ):
            raise InputError(
                "without --density, only the extrema are found: give --density, or leave out the "
                "options for curves, plots and simulations"
            )
        output.save(*_extrema(model_options, options, output))
        return
    study = options.plan(model_options, protocol)
    plots.check(study)
    found = _extrema(model_options, options, output)[0] if extrema else None
    with progress_bar("Calculating") as progress:
        results = study.run(progress=progress)

    if found:
        output.line("")
    output.table(heading_of(study, results), *_table(study, results))
    output.save(results.columns(), results.provenance | ({"extrema": found} if found else {}))
    plots.draw(results)
    require_every_point(results)


def _extrema(
    model_options: ModelOptions, options: GridOptions, output: Output
) -> tuple[Columns, dict[str, Any]]:
    """Print the extrema of the flux, and return them as columns with their provenance."""
    grid = model_options.grid(None)
    if not (clusters := chosen_clusters(options.n, grid.model)):
        raise InputError("--extrema come from the theory: give a cluster size --n")

    from klsmft.models.model import cluster_of
    from klsmft.studies.export import provenance

    names = [str(cluster_of(grid.model, n)) for n in clusters]
    header = ["n", *grid.coordinates, "kind", "density", "flux"]
    found, rows = [], []
    with progress_bar("Finding extrema"):
        for point in grid.possible():
            at, model = grid.values(point), grid.at(point)[0]
            for n, name in zip(clusters, names, strict=True):
                for each in km.flux_extrema(model, n, check_stability=options.check_stability):
                    label = n if grid.model.dim == 1 and not grid.model.lattice else name
                    numbers = [float(each.density), float(each.flux)]
                    found.append([label, *map(float, at.values()), each.kind, *numbers])
                    place = [f"{at[axis]:.9g}" for axis in grid.axes]
                    rows.append([*place, name, each.kind, *map(digits, numbers)])
    shown = [*map(column_heading, grid.axes), "n", "extremum", "density", "flux"]
    output.table(heading(grid), shown, rows)
    if not rows:
        output.line("The flux has no extremum between densities 0 and 1.")
    columns = {name: [row[k] for row in found] for k, name in enumerate(header)}
    return columns, provenance(grid.model)


def _table(study: "Study", results: "Results") -> tuple[list[str], Iterator[list[str]]]:
    """The header and the rows of the printed table, in a layout that stays narrow.

    A method is a cluster or the simulation. If several methods give just the three fluxes at
    several points, each point has a row with the net flux of each method. If there are many
    quantities, each has a row, with a column for each method. Otherwise each method has a row.
    Profiles are left to the files.
    """
    from klsmft.studies.sweep.observables import inner_axis
    from klsmft.studies.sweep.results import FAILED, OK, OVERFULL, inner_axes

    grid, size = study.grid, study.grid.size
    shown = {
        name: x
        for name, x in results.variables.items()
        if not {"site", "bond", "road"}.intersection(inner_axis(name))
    }
    measured = [k for k in shown if k.startswith("simulated_") and f"{k}_error" in shown]
    columns, errors = (
        replace(results, variables=variables).columns(inner_axes(results.variables))
        for variables in (shown, {name: shown[f"{name}_error"] for name in measured})
    )
    methods: dict[str, Columns] = {}
    names = {f"{name}_name": name for name in grid.named}
    for k, n in enumerate(() if study.clusters is None else study.clusters):
        methods[f"n = {n}"] = {
            name: values[k * size : (k + 1) * size]
            for name, values in columns.items()
            if name not in ("n", *grid.coordinates, *names) and not name.startswith("simulat")
        }
    if study.protocol:
        methods["simulation"] = {"status": columns["simulation_status"]} | {
            name.removeprefix("simulated_"): km.Estimate(columns[name], error)
            for name, error in errors.items()
            if name.startswith("simulated_")
        }
    quantities = list({k: None for each in methods.values() for k in each if k != "status"})

    def text(method: str, name: str, point: int) -> str:
        status = methods[method]["status"][point]
        if status in (FAILED, OVERFULL) or name not in methods[method]:
            return status if name == "flux" else ""
        remark = f" {status}" if status != OK and name == "flux" else ""
        return cell(methods[method][name][point]) + remark

    where = {column_heading(axis): columns[axis] for axis in grid.axes}
    where |= {name: columns[column] for column, name in names.items()}
    if "simulated_density" in columns and grid.densities:
        asked = sum(columns[label] for label in grid.densities)
        if (abs(columns["simulated_density"] - asked) > 1e-9).any():
            where["simulated at"] = columns["simulated_density"]
    places = (
        [
            str(v[point]) if v.dtype.kind == "U" else digits(v[point]).replace("nan", "")
            for v in where.values()
        ]
        for point in range(size)
    )
    if size > 1 and len(methods) > 1 and len(quantities) == 3:
        wide = (place + [text(m, "flux", i) for m in methods] for i, place in enumerate(places))
        return [*where, *(f"flux, {method}" for method in methods)], wide
    if len(quantities) > (3 if size == 1 else 8):
        tall = (
            [*place, column_heading(name), *(text(method, name, point) for method in methods)]
            for point, place in enumerate(places)
            for name in quantities
        )
        return [*where, "quantity", *methods], tall
    long = (
        [*place, method, *(text(method, name, point) for name in quantities)]
        for point, place in enumerate(places)
        for method in methods
    )
    return [*where, "method", *map(column_heading, quantities)], long
