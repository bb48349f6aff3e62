"""``klsmft exact``: the full master equation of a small lattice."""

from typing import Annotated

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import Density, option
from klsmft.cli.output import Output, progress_bar
from klsmft.cli.points import Measurements, actual_density, heading, report, sites
from klsmft.errors import InputError


def exact(
    model_options: ModelOptions,
    measurements: Measurements,
    output: Output,
    size: Annotated[
        str | None,
        option(
            "--size",
            "L",
            "The number of sites, or of a crystal's cells, along each side, as in 12 or 4x3.",
        ),
    ] = None,
    density: Density = None,
) -> None:
    """Solve the full master equation of a small lattice.

    The result has no cluster approximation, and no statistical error.

    Examples:
      klsmft exact --J -1 --E 3 --T 0.5 --size 12 --density 0.5 --pattern 1100
      klsmft exact --dim 2 --J 1 --E 1,4 --T 3.4 --size 4x4 --density 0.25
    """
    output.check()
    given = None if size is None else parsing.size("size", size)
    grid = model_options.grid(density)
    if (lattice := grid.model.size if given is None else given) is None:
        raise InputError("give the number of sites as --size")
    measurements.check(grid.model, lattice)

    from klsmft.studies.export import provenance

    points = grid.possible()
    model, filling = grid.at(points)
    with progress_bar("Solving"):
        state = km.solve_exact(model, lattice, filling)
        found = measurements.of(state, model) | actual_density(state, model)
    title = f"{heading(grid)}\nexact on {sites(state.size, model)}"
    report(output, title, grid.values(points), found, provenance(grid.model, size=state.size))
