"""``klsmft profile``: the density and the flux along an open or uneven chain."""

from typing import Annotated, Any

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import (
    ClustersForWidth,
    Density,
    Initial,
    Protocol,
    of_output,
    option,
    usual_cluster,
)
from klsmft.cli.output import Output, Plot, draw, progress_bar
from klsmft.cli.points import cell, heading, sites
from klsmft.errors import InputError


def profile(
    model_options: ModelOptions,
    protocol: Protocol,
    output: Output,
    n: ClustersForWidth = None,
    density: Density = None,
    initial: Initial = None,
    simulate: Annotated[bool, option("--simulate", None, "Also simulate.", "Simulation")] = False,
    exact: Annotated[bool, option("--exact", None, "Also solve a short chain exactly.")] = False,
    plot: Plot = None,
    control_plot: Annotated[
        str | None, of_output("--control-plot", "Draw what controls the flux.")
    ] = None,
) -> None:
    """Solve an open or uneven chain site by site, beside simulation.

    The files have a row for each site.

    Examples:
      klsmft profile --alpha 0.3 --beta 0.7 --q 1 --size 50 --plot profile.png
      klsmft profile --sequence gene.fasta --codon-table codons.csv \\
          --alpha 0.15 --width 9 --simulate --csv gene.csv
      klsmft profile --J -1 --E 3 --T 0.5 --left 0.42 --right 0.58 --size 200
    """
    output.check(plot, control_plot)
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
    size = chain_of(model, settings.pop("size", None)).length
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
        [name, *map(cell, [x.flux, x.density, *map(x.frequency, named)]), *_change(x)]
        for name, x in states.items()
    ]
    changes = ["from n", "flux changes by", "profile by up to"]
    output.table(title, ["method", "flux", "density", *named, *changes], rows)
    columns = {"site": np.arange(size)} | _columns(states, size, model.species)
    columns |= {"control": gradient.control} if gradient else {}
    output.save(columns, provenance(model, **{"size": size, "initial": initial} | used))
    if plot or control_plot:
        draw(plot, km.plot_profile, *states.values(), title=heading(grid))
        draw(control_plot, km.plot_control, gradient, title=heading(grid))


def _change(state: Any) -> list[str]:
    """The estimate of a closure's error."""
    if (error := getattr(state, "closure_error", None)) is None:
        return [""] * 3
    return [str(error.n), *(f"{max(change.reshape(-1).tolist()):.2g}" for change in error[1:])]


def _columns(states: dict[str, Any], size: int, species: int) -> dict[str, Any]:
    """The flux stands with the site before its bond."""
    import numpy as np

    from klsmft.studies.export import with_errors

    profiles = {
        f"{quantity}_{name.replace(' = ', '')}": getattr(state, f"{quantity}_profile")
        for name, state in states.items()
        for quantity in ("density", "flux")
    }
    for name, state in states.items():
        for k in range(species if species > 1 else 0):
            profiles[f"species_{k + 1}_{name.replace(' = ', '')}"] = state.species_profile[:, k]
    return {name: np.append(x, np.nan)[:size] for name, x in with_errors(profiles).items()}
