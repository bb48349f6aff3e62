"""``klsmft headways``: the distribution of the time between two hops over one bond."""

from typing import Annotated, Any

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.curves import Curves
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import (
    CheckStability,
    Clusters,
    Density,
    Initial,
    Protocol,
    Simulate,
    chosen_clusters,
    option,
)
from klsmft.cli.output import Output, Plot, progress_bar
from klsmft.errors import InputError


def headways(
    model_options: ModelOptions,
    protocol: Protocol,
    output: Output,
    density: Density = None,
    initial: Initial = None,
    n: Clusters = "4",
    times: Annotated[
        str,
        option(
            "--times",
            "T1,T2",
            "The lengths of headway to report, in sweeps: a list, or a range FIRST:LAST:COUNT.",
        ),
    ] = "0:20:21",
    survival: Annotated[
        bool,
        option(
            "--survival",
            None,
            "Give the share of headways that are longer than each time, instead of the probability "
            "density.",
        ),
    ] = False,
    at: Annotated[
        int | None,
        option(
            "--at",
            "BOND",
            "On an open or uneven chain, count the hops from this site to the next; by default in "
            "the middle.",
        ),
    ] = None,
    simulate: Simulate = False,
    check_stability: CheckStability = True,
    plot: Plot = None,
) -> None:
    """Calculate the distribution of time headways, in theory and simulation.

    A headway is the time from one forward hop over a bond to the next.

    Examples:
      klsmft headways --J -1 --E 3 --T 0.5 --density 0.5 --n 2,4 \\
          --times 0:20:41 --simulate --plot headways.png
      klsmft headways --model nagel-schreckenberg --p 0.25 --density 0.3
    """
    output.check(plot)
    grid = model_options.grid(density)
    clusters, when = chosen_clusters(n, grid.model), parsing.values("times", times)
    if not clusters and not simulate:
        raise InputError("there is nothing to calculate: give a cluster size --n, or --simulate")

    import numpy as np

    from klsmft.models.chain import headway_times, is_uneven

    chain, name = is_uneven(grid.model), f"headway_{'survival' if survival else 'distribution'}"
    protocol.check_wanted(simulate, besides="size" * chain)
    model, filling = grid.at(grid.possible())
    asked: dict[str, Any] = {"survival": survival, "at": at}
    asked["times"] = headway_times(model, np.atleast_1d(when))
    settings = protocol.given() if chain else protocol.settings(model)
    start: Any = {"initial": initial, "size": settings.get("size") if chain else None}
    curves = Curves(grid, clusters, {"headway": asked["times"]}, plot)
    options = asked | start | {"check_stability": check_stability}
    found = curves.calculate(lambda model, n, c: {name: km.time_headways(model, n, c, **options)})
    measured = used = None
    if simulate:
        with progress_bar("Simulating") as bar:
            run = km.simulate(model, density=filling, initial=initial, **settings, progress=bar)
            measured, used = run.time_headways(**asked), Protocol.of(run)
    curves.show(output, found, [name], measured, used, at=at, **start)
