"""``klsmft extrapolate``: the flux as the cluster grows without bound."""

import itertools
from typing import Annotated

import klsmft as km
from klsmft.cli.model import ModelOptions, one_value
from klsmft.cli.options import CheckStability, Density, option
from klsmft.cli.output import Output, Plot, digits, draw, progress_bar
from klsmft.cli.points import heading, sites


def extrapolate(
    model_options: ModelOptions,
    output: Output,
    density: Density = None,
    up_to: Annotated[int, option("--up-to", "N", "In 1D, the largest cluster to solve.")] = 14,
    size: Annotated[
        int | None,
        option("--size", "L", "Give the flux of a ring of L sites, instead of the infinite chain."),
    ] = None,
    check_stability: CheckStability = True,
    plot: Plot = None,
) -> None:
    """Extrapolate the flux of growing clusters to n → ∞, with an error estimate.

    Examples:
      klsmft extrapolate --J -1 --E 3 --T 0.5 --density 0.5
      klsmft extrapolate --J 1 --E 3 --T 0.5 --density 0.3 --up-to 16 --plot F.pdf
      klsmft extrapolate --dim 2 --J -1 --E 1 --T 3.4 --density 0.5
    """
    output.check(plot)
    grid = model_options.grid(density)
    for axis in grid.axes:
        raise one_value(axis)

    import numpy as np

    from klsmft.studies.export import provenance

    model, filling = grid.at(np.array(0))
    with progress_bar("Solving") as progress:
        found = km.extrapolate(
            model,
            filling,
            up_to=up_to,
            size=size,
            check_stability=check_stability,
            progress=progress,
        )
    fluxes = np.asarray(found.fluxes).tolist()
    changes = ["", *(f"{after - before:+.2e}" for before, after in itertools.pairwise(fluxes))]
    names = [n if model.dim == 1 else "{}x{}".format(*n) for n in found.sizes]
    rows = list(zip(map(str, names), map(digits, fluxes), changes, strict=True))
    title = heading(grid) + (f", on a ring of {sites(size)}" if size else "")
    output.table(title, ["n", "flux", "change"], [*rows, ("∞", repr(found.flux), "")])
    columns = {
        "n": np.array([*names, np.inf], dtype=object),
        "flux": [*fluxes, float(found.flux.value)],
        "flux_error": [*[np.nan] * len(fluxes), float(found.flux.error)],
    }
    output.save(grid.coordinates | columns, provenance(model, size=size))
    if plot:
        draw(plot, km.plot_convergence, found, title=title)
