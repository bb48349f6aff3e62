"""``klsmft simulate``: Monte Carlo, with errors."""

from typing import Annotated

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.configuration import starting_configuration
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import Density, Period, Protocol, Tracers, of_output, of_run, option
from klsmft.cli.output import Output, draw, figure, progress_bar, write
from klsmft.cli.points import Measurements, actual_density, along_last_axis, heading, report
from klsmft.errors import InputError


def simulate(
    model_options: ModelOptions,
    protocol: Protocol,
    measurements: Measurements,
    output: Output,
    density: Density = None,
    initial: Annotated[
        str | None,
        of_run("--initial", "1100|FILE", "Start from a pattern, repeated, or a file of digits."),
    ] = None,
    times: Annotated[
        str | None, of_run("--times", "T1,T2", "Measure at just these times, instead of --sweeps.")
    ] = None,
    period: Period = None,
    tracers: Tracers = False,
    by_replica: Annotated[
        bool, option("--by-replica", None, "Give a row for each replica, by itself.", "Simulation")
    ] = False,
    checkpoint: Annotated[
        str | None, of_run("--checkpoint", "FILE", "Save as it goes; resume if the file exists.")
    ] = None,
    plot: Annotated[str | None, of_output("--plot", "Draw the flux against time.")] = None,
    space_time: Annotated[
        str | None, of_output("--space-time", "Draw one lattice's history.")
    ] = None,
    snapshot: Annotated[
        str | None, of_output("--snapshot", "Draw that lattice at the end.")
    ] = None,
    trajectories: Annotated[
        str | None, of_output("--trajectories", "Draw the paths of some --tracers.")
    ] = None,
    displacement: Annotated[
        str | None, of_output("--displacement", "Draw their mean square displacement.")
    ] = None,
    final: Annotated[str | None, of_output("--final", "Write it as digits, for --initial.")] = None,
) -> None:
    """Simulate the model on a ring, a torus or a crystal, with error bars.

    Examples:
      klsmft simulate --J -1 --E 3 --T 0.5 --density 0.5 --gaps 5
      klsmft simulate --J 1 --E 3 --T 0.5 --density 0.5 --size 1e4 \\
          --target-error 1e-5 --checkpoint run.npz
      klsmft simulate --model nagel-schreckenberg --p 0.25 --density 0.45 \\
          --size 300 --times 0:200:201 --space-time jams.png
      klsmft simulate --dim 2 --J 1 --E inf --T 2.5 --density 0.5 --snapshot end.png
      klsmft simulate --lattice cubic --J 0 --E 0 --T 1 --size 8 --density 0.998 \\
          --tracers --trajectories paths.png
    """
    output.check(plot, space_time, snapshot, trajectories, displacement, others=[checkpoint, final])
    grid = model_options.grid(density)
    settings = protocol.settings(grid.model)
    if initial is not None:
        rows = 2 if grid.model.lanes else 1 if grid.model.lattice else grid.model.dim
        start = starting_configuration(initial, rows)
        if grid.model.lanes and "size" in start:
            start["size"] = start["size"][0]
        settings |= (
            {"initial": start["initial"]} if grid.model.lattice else start
        ) | protocol.given()
    if times is not None:
        settings["times"] = parsing.values("times", times)
        if measurements != Measurements():
            raise InputError("--times follows the flux and the density, and nothing else")
    if by_replica and measurements != Measurements(frequencies=measurements.frequencies):
        raise InputError("--by-replica gives fluxes, densities and frequencies, and nothing else")
    if period is not None and (by_replica or times is not None):
        raise InputError(
            "--period gives a mean order parameter: leave out --times and --by-replica"
        )
    settings["period"] = parsing.period(period)
    if grid.size > 1 and (space_time or snapshot or final):
        raise InputError("--space-time, --snapshot and --final show one point, not a range")
    if grid.size > 1 and (trajectories or displacement):
        raise InputError("--trajectories and --displacement show one point, not a range")
    settings["tracers"] = tracers = bool(tracers or trajectories or displacement)
    if tracers and by_replica:
        raise InputError("tracers are followed as means over the replicas: leave out --by-replica")
    if space_time and grid.model.lattice:
        raise InputError("a crystal or a network has no rows to follow in time: use --snapshot")
    measurements.check(grid.model, settings["size"])

    import numpy as np

    from klsmft.studies.export import provenance

    points = grid.possible()
    model, filling = grid.at(points)
    with progress_bar("Simulating") as progress:
        run = km.simulate(
            model, density=filling, **settings, checkpoint=checkpoint, progress=progress
        )
    used = Protocol.of(run)
    title, origin = (
        heading(grid, used),
        provenance(grid.model, **used, initial=initial, period=period),
    )
    series = {"flux": run.flux_series}
    if len(model.conserved) < model.species:
        series["actual_density"] = run.density_series
    followed = _of_tracers(run, times is not None) if tracers else {}
    if by_replica:
        where = along_last_axis(grid, replica=np.arange(run.replicas))
        report(output, title, where, measurements.of(run.by_replica, model), origin)
    elif times is None:
        found = (
            measurements.of(run, model, period) | actual_density(run, model) | {"drift": run.drift}
        )
        report(output, title, grid.values(points), found | followed, origin)
    else:
        report(output, title, along_last_axis(grid, time=run.times), series | followed, origin)

    if final:
        first = run.configurations[0, 0]
        crystal = model.lattice and model.lattice.crystal
        lines = first.reshape(len(first), -1) if crystal else np.atleast_2d(first.T)
        write(final, "".join("".join(map(str, row)) + "\n" for row in lines.tolist()))
    if not (plot or space_time or snapshot or trajectories or displacement):
        return
    from klsmft.studies.plots.lattices import plot_series

    if plot:
        with figure(plot) as drawing:
            plot_series(grid, run.times, series, title, drawing)
    draw(space_time, km.plot_space_time, run)
    draw(snapshot, km.plot_snapshot, run)
    draw(trajectories, km.plot_trajectories, run)
    draw(displacement, km.plot_displacement, run)


def _of_tracers(run: "km.Simulation", in_time: bool) -> dict[str, "km.Estimate"]:
    """A column for each species: the coefficients, or in time the mean square displacement."""
    from klsmft.studies.sweep.tracers import tracer_columns

    found, species = tracer_columns(run, in_time), range(run.model.species)
    if len(species) == 1:
        return found
    return {f"{name}_{k + 1}": values[..., k] for name, values in found.items() for k in species}
