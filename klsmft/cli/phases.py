"""``klsmft phases`` of a chain between two reservoirs, and ``phase-map`` of a gas that orders."""

import dataclasses

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.model import ModelOptions, densities
from klsmft.cli.options import Cluster, Density, UsualCluster, usual_cluster
from klsmft.cli.output import Output, Plot, draw, progress_bar
from klsmft.cli.points import heading, report
from klsmft.errors import InputError


def phases(
    model_options: ModelOptions, output: Output, n: Cluster = "4", plot: Plot = None
) -> None:
    """Find the phases of an open chain between two reservoirs.

    They follow from the bulk flux by the extremal-current principle.
    --left and --right take ranges of densities; by default from empty to full.

    Examples:
      klsmft phases --J -1 --E 3 --T 0.5 --plot phases.png
      klsmft phases --model tasep --q 1 --width 9 --n 9 --csv phases.csv
    """
    output.check(plot)
    sides = {side: text for side in ("left", "right") if (text := getattr(model_options, side))}
    ends = {side: parsing.values(side, text) for side, text in sides.items()}
    uniform = dataclasses.replace(model_options, left=None, right=None)
    cluster = parsing.cluster(n)
    model = uniform.build()

    import numpy as np

    with progress_bar("Calculating"):
        diagram = km.phase_diagram(model, cluster, **ends)
    names = ["left", "right", "phase", "flux", "density", "coexisting_density"]
    columns = {name: diagram[name].broadcast_like(diagram.flux).values for name in names}

    def span(values: np.ndarray) -> str:
        return " to ".join(dict.fromkeys(f"{x:.6g}" for x in (values.min(), values.max())))

    rows = []
    for phase in np.unique(columns["phase"]):
        where = columns["phase"] == phase
        rows.append(
            [phase, f"{where.sum():,}", *(span(columns[k][where]) for k in ("flux", "density"))]
        )
    title = heading(uniform.grid(None))
    output.table(f"{title}\nn = {n}", ["phase", "points", "flux", "bulk density"], rows)
    output.save(columns, diagram.attrs)
    if plot:
        draw(plot, km.plot_phases, diagram, title=title)


def phase_map(
    model_options: ModelOptions,
    output: Output,
    density: Density = None,
    n: UsualCluster = "4",
    plot: Plot = None,
) -> None:
    """Map where the gas is uniform, ordered or phase-separated.

    Give the density or any parameters as ranges FIRST:LAST:COUNT.
    --plot needs exactly two ranges.

    Examples:
      klsmft phase-map --dim 2 --J -1 --E 1 --T 1:3:5 --density 0.3:0.7:5 --n 2 \\
          --plot map.png
    """
    output.check(plot)
    grid = model_options.grid(density)
    if plot and len(grid.axes) != 2:
        raise InputError(f"--plot needs exactly two ranges, got {len(grid.axes)}")
    n = n or usual_cluster(grid.model, by_width=False)
    model, ranges = model_options.build_with_ranges()
    with progress_bar("Calculating"):
        found = km.phase_map(
            model, parsing.cluster(n), densities(model, density), parameters=ranges
        )

    import numpy as np

    columns = {name: found[name].values.ravel() for name in ("phase", "order_parameter", "flux")}
    where = grid.values(np.arange(grid.size))
    report(output, f"{heading(grid)}\nn = {n}", where, columns, found.attrs)
    draw(plot, km.plot_phase_map, found)
