"""``klsmft simulate``: Monte Carlo, with errors."""

from typing import Annotated, Any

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
        of_run(
            "--initial",
            "1100|FILE",
            "Start from this pattern, repeated over the lattice; or from a file with a digit for "
            "each site.",
        ),
    ] = None,
    times: Annotated[
        str | None,
        of_run(
            "--times", "T1,T2", "Measure at just these times, instead of averaging over --sweeps."
        ),
    ] = None,
    period: Period = None,
    tracers: Tracers = False,
    by_replica: Annotated[
        bool,
        option(
            "--by-replica",
            None,
            "Give the results of each replica, instead of their mean.",
            "Simulation",
        ),
    ] = False,
    checkpoint: Annotated[
        str | None,
        of_run(
            "--checkpoint",
            "FILE",
            "Save the run in this file as it goes, and resume from the file if it exists.",
        ),
    ] = None,
    plot: Annotated[str | None, of_output("--plot", "Draw the flux against time.")] = None,
    space_time: Annotated[
        str | None, of_output("--space-time", "Draw the space-time diagram of the first replica.")
    ] = None,
    snapshot: Annotated[
        str | None, of_output("--snapshot", "Draw the last configuration of the first replica.")
    ] = None,
    trajectories: Annotated[
        str | None,
        of_output("--trajectories", "Draw the paths of some particles. Implies --tracers."),
    ] = None,
    displacement: Annotated[
        str | None,
        of_output(
            "--displacement", "Draw the particles' mean square displacement. Implies --tracers."
        ),
    ] = None,
    final: Annotated[
        str | None,
        of_output(
            "--final",
            "Write the last configuration of the first replica, as a file that --initial reads.",
        ),
    ] = None,
) -> None:
    """Simulate the model by Monte Carlo, with error bars.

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
        settings |= _start(initial, grid.model) | protocol.given()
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
    title = heading(grid, used)
    origin = provenance(grid.model, **used, initial=initial, period=period)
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


def _start(initial: str, model: "km.Model") -> dict[str, Any]:
    """The ``initial`` of `simulate`. A file also sets the size, except on a crystal or network."""
    if model.lattice:
        return {"initial": starting_configuration(initial, 1)["initial"]}
    start = starting_configuration(initial, 2 if model.lanes else model.dim)
    if model.lanes and "size" in start:  # a file has a row for each lane, and the size is a length
        start["size"] = start["size"][0]
    return start


def _of_tracers(run: "km.Simulation", in_time: bool) -> dict[str, "km.Estimate"]:
    """The tracers' results, with a column for each species.

    A steady run gives the coefficients. A run to given times gives the mean square displacement.
    """
    from klsmft.studies.sweep.tracers import tracer_columns

    found, species = tracer_columns(run, in_time), range(run.model.species)
    if len(species) == 1:
        return found
    return {f"{name}_{k + 1}": values[..., k] for name, values in found.items() for k in species}
