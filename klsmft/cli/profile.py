"""``klsmft profile``: the density and the flux along a chain, its lanes, or a network."""

import itertools
from typing import Annotated, Any

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import (
    ClustersForWidth,
    Density,
    Exact,
    Initial,
    Protocol,
    Simulate,
    of_output,
    usual_cluster,
)
from klsmft.cli.output import Output, Plot, draw, progress_bar
from klsmft.cli.points import cell, heading, sites
from klsmft.errors import InputError

_MOST_ROADS = 20


def profile(
    model_options: ModelOptions,
    protocol: Protocol,
    output: Output,
    n: ClustersForWidth = None,
    density: Density = None,
    initial: Initial = None,
    simulate: Simulate = False,
    exact: Exact = False,
    plot: Plot = None,
    flux_plot: Annotated[str | None, of_output("--flux-plot", "Draw a network's flux.")] = None,
    control_plot: Annotated[
        str | None, of_output("--control-plot", "Draw what controls the flux.")
    ] = None,
) -> None:
    """Solve a chain, lanes or a network site by site, in theory and simulation.

    The files have a row for each site, or for each bond of a network.

    Examples:
      klsmft profile --alpha 0.3 --beta 0.7 --q 1 --size 50 --plot profile.png
      klsmft profile --sequence gene.fasta --codon-table codons.csv \\
          --alpha 0.15 --width 9 --simulate --csv gene.csv
      klsmft profile --J -1 --E 3 --T 0.5 --left 0.42 --right 0.58 --size 200
      klsmft profile --model merge --n 2,4 --simulate --plot merge.png
    """
    output.check(plot, flux_plot, control_plot)
    protocol.check_wanted(simulate, besides="size")
    grid, settings = model_options.grid(density), protocol.given()
    if grid.size > 1:
        raise InputError("profile takes one value of each parameter; sweep takes several")

    import numpy as np

    from klsmft.analysis.problems.pose import pose
    from klsmft.models.chain import chain_of, is_uneven
    from klsmft.models.model import dynamics_of, schedules_of
    from klsmft.sim import plan_simulation
    from klsmft.studies.export import provenance

    model, filling = grid.at(np.array(0))
    if not is_uneven(model):
        raise InputError(
            "profile needs ends or uneven rates: give --alpha, --left and --right, or --rates"
        )
    size = (lattice := chain_of(model, settings.pop("size", None))).length
    if flux_plot and not lattice.graph:
        raise InputError("--flux-plot is for a network")
    n = n or usual_cluster(model)
    clusters = parsing.clusters(n)
    if not clusters and (control_plot or not (simulate or exact)):
        raise InputError("this needs the theory: give a cluster size --n")
    if exact and initial:
        raise InputError("--exact has the steady state of an empty chain: leave out --initial")
    start: dict[str, Any] = {"size": size, "density": filling, "initial": initial}
    for cluster in clusters:
        pose(model, cluster, **start, may_be_driven=True)
    if simulate:
        plan_simulation(model, **start, **settings)

    states: dict[str, Any] = {}
    with progress_bar("Calculating") as progress:
        states |= {"exact": km.solve_exact(model, size, filling)} if exact else {}
        states |= {f"n = {cluster}": km.solve(model, cluster, **start) for cluster in clusters}
        if simulate:
            states["simulation"] = km.simulate(model, **start, **settings, progress=progress)
        controlled = clusters and (control_plot or not schedules_of(model))
        gradient = km.flux_gradient(model, clusters[-1], **start) if controlled else None

    run = states.get("simulation")
    used = Protocol.of(run) | {"replicas": run._plan.layout.replicas} if run else {}
    title = heading(grid, used) + f"\non {sites(size)}" * (not simulate)
    named = dynamics_of(model).names
    rows = [
        [name, *map(cell, [x.flux, x.density, *map(x.frequency, named)]), *_closure_error_cells(x)]
        for name, x in states.items()
    ]
    changes = ["from n", "flux changes by", "profile by up to"]
    output.table(title, ["method", "flux", "density", *named, *changes], rows)
    if lattice.graph:
        _print_roads(output, lattice, states, gradient)
    columns = _columns(states, lattice, model.species, gradient)
    output.save(columns, provenance(model, **{"size": size, "initial": initial} | used))
    if lattice.graph:
        method, last = list(states.items())[-1]
        for path, colour in ((plot, "density"), (flux_plot, "flux")):
            draw(path, km.plot_network, last, title=f"{heading(grid)}\n{method}", colour=colour)
    elif plot:
        draw(plot, km.plot_profile, *states.values(), title=heading(grid))
    if control_plot:
        draw(control_plot, km.plot_control, gradient, title=heading(grid))


def _closure_error_cells(state: Any) -> list[str]:
    """The cells of the closure's error: the other cluster, and the changes of flux and profile."""
    if (error := getattr(state, "closure_error", None)) is None:
        return [""] * 3
    return [str(error.n), *(f"{max(change.reshape(-1).tolist()):.2g}" for change in error[1:])]


def _print_roads(
    output: Output, lattice: "km.Lattice", states: dict[str, Any], gradient: Any
) -> None:
    """Print each road's flux and share of the control; of many roads, those with most control."""
    import numpy as np

    shares = np.asarray(gradient.road_control) if gradient else np.zeros(len(lattice.edges))
    shown = np.sort(np.argsort(-abs(shares), kind="stable")[:_MOST_ROADS])
    columns = {f"flux, {name}": state.road_flux for name, state in states.items()}
    columns |= {"control": shares} if gradient else {}
    rows = [[*map(str, lattice.edges[k]), *(cell(x[k]) for x in columns.values())] for k in shown]
    some = f"{len(shown)} of the {len(shares):,}" if len(shown) < len(shares) else "The"
    output.table(f"\n{some} roads", ["from", "to", *columns], rows)
    if gradient and np.isfinite(at_nodes := np.asarray(gradient.junction_control)).all():
        node = at_nodes.argmax()
        output.line(f"Of the nodes, {lattice.nodes[node]} has most control: {at_nodes[node]:.0%}")


def _columns(
    states: dict[str, Any], lattice: "km.Lattice", species: int, gradient: Any
) -> dict[str, Any]:
    """The columns of the files, with a row for each site, or for each bond of a network.

    On a chain, a bond's flux is in the row of the site before it. On a network, each bond's row has
    the densities at both its ends.
    """
    import numpy as np

    from klsmft.studies.export import with_errors

    ends: dict[str, Any] = {"": ...}
    where: dict[str, Any] = dict(
        zip(("site", "lane"), np.indices(lattice.stated_shape), strict=False)
    )
    if graph := lattice.graph:
        ends = {"from_": graph.bonds[:, 0], "to_": graph.bonds[:, 1]}
        roads = np.array([list(map(str, edge)) for edge in graph.edges])[graph.edge_of_bond]
        where = {"bond": np.arange(len(roads)), "road_from": roads[:, 0], "road_to": roads[:, 1]}
        where |= {f"{end}site": sites for end, sites in ends.items()}
    profiles: dict[str, Any] = {}
    for name, state in (named := {k.replace(" = ", ""): x for k, x in states.items()}).items():
        profiles |= {f"{end}density_{name}": state.density_profile[x] for end, x in ends.items()}
        profiles[f"flux_{name}"] = state.flux_profile
    for name, state in named.items():
        for k, (end, x) in itertools.product(range(species if species > 1 else 0), ends.items()):
            profiles[f"{end}species_{k + 1}_{name}"] = state.species_profile[..., k][x]
    profiles |= {"control": gradient.control} if gradient else {}
    rows = np.size(next(iter(where.values())))
    return where | {
        name: np.append(x, np.full(rows - np.size(x), np.nan))
        for name, x in with_errors(profiles).items()
    }
