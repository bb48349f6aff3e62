"""``klsmft sweep``: a grid that is saved as it is calculated, here or on a Dask cluster."""

import contextlib
from typing import Annotated

import klsmft as km
from klsmft.cli.grid import GridOptions, GridPlots, require_every_point
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import Protocol, Scheduler, of_output, option
from klsmft.cli.output import check_paths, leads_to_stdout, note_written, print_table, resumable
from klsmft.cli.points import heading_of


def sweep(
    model_options: ModelOptions,
    options: GridOptions,
    protocol: Protocol,
    output: Annotated[
        list[str],
        of_output(
            "--output", "The file for the results: .nc (netCDF), .csv or .json. Can be repeated."
        ),
    ],
    plots: GridPlots,
    checkpoint: Annotated[
        str | None,
        option(
            "--checkpoint",
            "FOLDER",
            "The folder in which finished work is saved; by default the first --output with "
            ".checkpoint added.",
        ),
    ] = None,
    scheduler: Scheduler = None,
) -> None:
    """Calculate the flux over a large grid of values, and store it in a file.

    If it is interrupted, the same command resumes where it stopped.
    Values and ranges are written as for klsmft flux.

    Examples:
      klsmft sweep --J -1 --E 0:8:41 --T 0.5 --density 0:1:51 --n 2,4 \\
          --output study.nc --heat-map study.png
      klsmft sweep --J 1 --E 1,3 --T 0.5 --density 0.1:0.9:9 --simulate \\
          --output long.nc --output long.csv --scheduler tcp://127.0.0.1:8786
    """
    check_paths(output, plots.paths)

    from klsmft.studies.sweep.storage import check_format, to_dataset
    from klsmft.studies.sweep.workers import connect

    for path in output:
        check_format(path)
    study = options.plan(model_options, protocol, remote=scheduler is not None)
    plots.check(study)
    folder = checkpoint or f"{output[0]}.checkpoint"
    with (
        contextlib.nullcontext() if scheduler is None else connect(scheduler) as client,
        resumable("Sweeping", folder, client, scheduler) as progress,
    ):
        results = study.run(checkpoint=folder, client=client, progress=progress)

    import numpy as np

    rows = [
        [method, str(status), f"{count:,}"]
        for method, name in (("theory", "status"), ("simulation", "simulation_status"))
        if name in results.variables
        for status, count in zip(*np.unique_counts(results.variables[name][1]), strict=True)
    ]
    if not any(map(leads_to_stdout, [*output, *plots.paths])):
        print_table(heading_of(study, results), ["method", "status", "results"], rows)
    for path in output:
        km.save_sweep(to_dataset(results), path)
        note_written(path)
    plots.draw(results)
    require_every_point(results)
