"""``klsmft evolve``: the closed equations in time."""

from typing import Annotated

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import Density, Initial, Period, Size, UsualCluster, option, usual_cluster
from klsmft.cli.output import Output, Plot, figure, progress_bar
from klsmft.cli.points import Measurements, along_last_axis, heading, report


def evolve(
    model_options: ModelOptions,
    measurements: Measurements,
    output: Output,
    density: Density = None,
    n: UsualCluster = "4",
    times: Annotated[
        str,
        option(
            "--times",
            "T1,T2",
            "The times to report, in sweeps: a list, or a range FIRST:LAST:COUNT.",
        ),
    ] = "0:20:21",
    initial: Initial = None,
    size: Size = None,
    period: Period = None,
    plot: Plot = None,
) -> None:
    """Integrate the cluster equations in time, from a random filling or a pattern.

    Examples:
      klsmft evolve --J -1 --E 3 --T 0.5 --density 0.5 --times 0,1,10,100
      klsmft evolve --J 1 --E 3 --T 2 --initial 1100 --times 0:9:91 --plot F.png
      klsmft evolve --model contact-process --set lambda=2,4 --density 1
    """
    output.check(plot)
    when, cell = parsing.values("times", times), parsing.period(period)
    grid = model_options.grid(density)
    n = n or usual_cluster(grid.model, by_width=False)
    cluster = parsing.cluster(n)
    measurements.check(grid.model, period=cell)

    import numpy as np

    from klsmft.models.chain import by_site
    from klsmft.studies.export import provenance

    points = grid.possible()
    model, filling = grid.at(points)
    with progress_bar("Evolving"):
        evolution = km.evolve(
            model,
            cluster,
            filling,
            times=np.atleast_1d(when),
            size=size,
            initial=initial,
            period=cell,
        )
        found = measurements.of(evolution, model, cell)
    found = {name.replace("steady_", "actual_"): values for name, values in found.items()}
    start = "a random filling" if density or not by_site(model) else "the default start"
    title = f"{heading(grid)}\nn = {n}, from {initial or start}"
    where = along_last_axis(grid, time=np.asarray(evolution.times))
    report(
        output,
        title,
        {"n": n, **where},
        found,
        provenance(grid.model, initial=initial, size=size, period=period),
    )
    if plot:
        from klsmft.studies.plots.lattices import plot_series

        with figure(plot) as drawing:
            plot_series(grid, evolution.times, found, title, drawing)
