"""``klsmft phases``: the phases of a long chain between two reservoirs."""

import dataclasses

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import Cluster
from klsmft.cli.output import Output, Plot, draw, progress_bar
from klsmft.cli.points import heading


def phases(
    model_options: ModelOptions, output: Output, n: Cluster = "4", plot: Plot = None
) -> None:
    """Find the phases between two reservoirs, by the extremal-current principle.

    --left and --right take ranges of densities; by default, all.

    Examples:
      klsmft phases --J -1 --E 3 --T 0.5 --plot phases.png
      klsmft phases --model tasep --q 1 --width 9 --n 9 --csv phases.csv
    """
    output.check(plot)
    sides = {side: text for side in ("left", "right") if (text := getattr(model_options, side))}
    densities = {side: parsing.values(side, text) for side, text in sides.items()}
    uniform = dataclasses.replace(model_options, left=None, right=None)
    cluster = parsing.cluster(n)
    model = uniform.build()

    import numpy as np

    with progress_bar("Calculating"):
        diagram = km.phase_diagram(model, cluster, **densities)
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
