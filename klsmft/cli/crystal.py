"""``klsmft lattice`` and ``klsmft conductivity``."""

import itertools
from typing import Annotated, Any

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.curves import Curves
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import CheckStability, Density, Period, option
from klsmft.cli.output import Output, Plot, digits, figure
from klsmft.errors import InputError


def lattice(
    model_options: ModelOptions,
    output: Output,
    cells: Annotated[
        int | None, option("--cells", "N", "The number of cells to draw along each lattice vector.")
    ] = None,
    plot: Plot = None,
) -> None:
    """List and draw a crystal's kinds of site and bond.

    Use it to check that --cutoff gives the bonds that you expect.

    Examples:
      klsmft lattice --lattice kagome --plot kagome.png
      klsmft lattice --lattice diamond
    """
    output.check(plot)
    crystal = model_options.crystal() or model_options.build().lattice
    if crystal is None:
        raise InputError("give --lattice, or a --model that has one")
    if crystal.graph:
        raise InputError("this describes a crystal: for a network, use klsmft profile")

    import numpy as np

    from klsmft.lattices.cell import distances_in_words, in_brackets

    rows: list[list[Any]] = []
    for kind in dict.fromkeys(crystal.kinds):
        sites = [x for x, own in zip(crystal.cell, crystal.kinds, strict=True) if own == kind]
        neighbours = np.mean([len(crystal.neighbours(site)) for site in sites])
        rows.append(["site", kind, len(sites), neighbours, np.nan])
    for kind in dict.fromkeys(crystal.bond_kinds):
        bonds = [b for b, own in zip(crystal.bonds, crystal.bond_kinds, strict=True) if own == kind]
        length = np.mean([np.linalg.norm(crystal.vector(*bond)) for bond in bonds])
        rows.append(["bond", kind, len(bonds), np.nan, length])
    header = ["what", "kind", "count", "neighbours", "length"]
    shown = ([*row[:2], *(digits(x).replace("nan", "") for x in row[2:])] for row in rows)
    output.table(repr(crystal), header, shown)
    cell = np.array(crystal.vectors), np.array(crystal.positions)
    for count, part in enumerate(crystal.components(), 1):
        ways = np.reshape(part.paths, (-1, crystal.dim)) @ cell[0]
        rank = np.linalg.matrix_rank(ways) if len(ways) else 0
        runs = ["is an island", f"runs along {in_brackets(ways[-1]) if rank else ''}"]
        runs += ["runs in a plane", "runs in three dimensions"]
        output.line(f"Connected part {count}, with {len(part.sites)} of the sites, {runs[rank]}.")
    output.wrapped(f"In this cell {distances_in_words(*cell)}.")
    output.save(dict(zip(header, map(list, zip(*rows, strict=True)), strict=True)), {})
    if plot:
        with figure(plot, (7.2, 4.8)) as drawing:
            ax = drawing.add_subplot(projection="3d" if len(crystal.vectors[0]) == 3 else None)
            km.plot_lattice(crystal, cells, ax=ax)


def conductivity(
    model_options: ModelOptions,
    output: Output,
    density: Density = None,
    n: Annotated[
        str,
        option(
            "--n",
            "N,N",
            "The clusters: 1 (sites), 2 (bonds) or loops (the shortest rings of bonds).",
        ),
    ] = "2",
    field: Annotated[
        str,
        option(
            "--field",
            "NAME",
            "The parameter that is the field. The conductivity is taken at its value, or at 0 if "
            "it has none.",
        ),
    ] = "E",
    period: Period = None,
    check_stability: CheckStability = True,
    plot: Plot = None,
) -> None:
    """Calculate a crystal's conductivity tensor.

    With a range of --T, --plot draws an Arrhenius plot.

    Examples:
      klsmft conductivity --lattice honeycomb --J -1 --T 2.5 --density 0.5 --n 2,loops
      klsmft conductivity --lattice kagome --J -0.2 --barrier A-B=1,2 --T 1:3:9 \\
          --density 0.3 --plot arrhenius.png
    """
    output.check(plot)
    if not (clusters := parsing.clusters(n)):
        raise InputError("the conductivity comes from the theory: give a cluster --n")
    grid = model_options.with_default(field, "0").grid(density)
    arrhenius = plot if "T" in grid.axes else None
    curves, tensors = Curves(grid, clusters, {}, plot), []
    options: Any = {"period": parsing.period(period), "check_stability": check_stability}

    import numpy as np

    def theory(*point: Any) -> dict[str, Any]:
        sigma = np.asarray(km.conductivity(*point, field=field, **options))
        # Components that are only rounding errors are shown as 0.
        sigma = sigma * (abs(sigma) > 1e-13 * abs(sigma).max((1, 2), keepdims=True))
        tensors.append(sigma)
        pairs = itertools.product(range(sigma.shape[-1]), repeat=2)
        return {f"conductivity_{'xyz'[i]}{'xyz'[j]}": sigma[:, i, j] for i, j in pairs}

    found = curves.calculate(theory)
    drawn = [name for name, values in found.items() if name[-1] == name[-2] and np.any(values)]
    Curves(grid, clusters, {}, None if arrhenius else plot).show(
        output, found, drawn, field=field, period=period
    )
    if arrhenius:
        _draw_arrhenius(arrhenius, curves, tensors)


def _draw_arrhenius(path: str, curves: Curves, tensors: list[Any]) -> None:
    """Draw σT against 1/T, with a curve for each cluster and each value of the other ranges."""
    import numpy as np

    from klsmft.studies.plots.drawing import settings

    points = curves.grid.possible()
    where = curves.grid.values(points)
    others = [axis for axis in curves.grid.axes if axis != "T"]
    labels = np.array([settings({x: where[x][k] for x in others}) for k in range(len(points))])
    with figure(path) as drawing:
        ax = drawing.subplots()
        for (n, sigma), label in itertools.product(
            zip(curves.clusters, tensors, strict=True), dict.fromkeys(labels.tolist())
        ):
            text = ", ".join(filter(None, [f"n = {n}", label]))
            km.plot_arrhenius(
                where["T"][labels == label], sigma[labels == label], label=text, ax=ax
            )
