"""``klsmft fluctuations`` and ``klsmft response``: a current's noise, and its linear response."""

from typing import Annotated, Any

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.curves import Curves
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import (
    CheckStability,
    ClustersForWidth,
    Density,
    Exact,
    Initial,
    Of,
    Period,
    Protocol,
    Simulate,
    Size,
    of_output,
    option,
    usual_cluster,
)
from klsmft.cli.output import Output, Plot, draw, progress_bar
from klsmft.cli.points import cell, heading, long_columns, sites
from klsmft.errors import InputError


def fluctuations(
    model_options: ModelOptions,
    protocol: Protocol,
    output: Output,
    of: Annotated[
        str,
        option(
            "--of",
            "RULE",
            "The current to study: flux, or how often a rule fires (give its name or its text).",
        ),
    ] = "flux",
    density: Density = None,
    n: ClustersForWidth = None,
    exact: Exact = False,
    cumulants: Annotated[
        int | None,
        option("--cumulants", "K", "With --exact, the number of cumulants; 4 by default."),
    ] = None,
    tilts: Annotated[
        str | None,
        option(
            "--s",
            "S1,S2",
            "With --exact, also give the scaled cumulant generating function at these values of s.",
        ),
    ] = None,
    simulate: Simulate = False,
    check_stability: CheckStability = True,
    plot: Annotated[
        str | None,
        of_output("--plot", "With --exact, draw the large-deviation rate function of the current."),
    ] = None,
) -> None:
    """Calculate the variance and the higher cumulants of the current.

    The variance is Var Q(t) / t at long times, where Q is the time integral
    of the flux. On a uniform lattice it falls as 1 / sites, so without --size
    or --simulate it is given multiplied by the number of sites.
    For ranges, use klsmft flux --variance.

    Examples:
      klsmft fluctuations --alpha 0.4 --beta 0.7 --q 1 --size 8 --n 1,2,4 \\
          --exact --simulate --plot rate.png
      klsmft fluctuations --J -1 --E 0 --T 2 --density 0.5
    """
    output.check(plot)
    protocol.check_wanted(simulate, besides="size")
    grid, settings = model_options.grid(density), protocol.given()
    if grid.size > 1:
        raise InputError("this takes one value of each parameter; flux --variance takes several")
    if not exact and (plot or tilts or cumulants is not None):
        raise InputError("--cumulants, --s and --plot are for an exact lattice: add --exact")

    import numpy as np

    from klsmft.models.chain import is_uneven
    from klsmft.models.model import dynamics_of, schedules_of
    from klsmft.results.counting import counted_by
    from klsmft.sim import plan_simulation
    from klsmft.studies.export import provenance

    model, filling = grid.at(np.array(0))
    counted_by(dynamics_of(model), dynamics_of(model).lattice, of)
    no_theory = schedules_of(model) or dynamics_of(model).lattice.has_lanes_or_roads
    usual = "none" if (simulate or exact) and no_theory else usual_cluster(model)
    if not (clusters := parsing.clusters(n or usual)) and not (exact or simulate):
        raise InputError("there is nothing to calculate: give --n, --exact or --simulate")
    if simulate:
        settings = settings if is_uneven(model) else protocol.settings(model)
        plan_simulation(model, density=filling, **settings)
    if (size := settings.get("size", model.size)) is None and exact:
        raise InputError("--exact needs --size")

    found: dict[str, dict[str, Any]] = {}
    with progress_bar("Calculating"):
        if exact:
            state = km.solve_exact(model, size, filling)
            found["exact"] = _by_name(state.cumulants(4 if cumulants is None else cumulants, of))
            s: Any = [] if tilts is None else np.atleast_1d(parsing.values("s", tilts))
            values = state.cumulant_function(s, of) if len(s) else []
            found["exact"] |= {f"λ({x:g})": y for x, y in zip(s, values, strict=True)}
        for cluster in clusters:
            asked: Any = {"of": of, "size": size, "check_stability": check_stability}
            variance = km.current_variance(model, cluster, filling, **asked)
            chain = size if is_uneven(model) else None
            steady = km.solve(model, cluster, filling, size=chain, check_stability=False)
            mean = steady.flux if of == "flux" else steady.frequency(of)
            found[f"n = {steady._problem.cluster}"] = {"mean": float(mean), "variance": variance}
        if run := simulate and km.simulate(model, density=filling, **settings):
            both = run.cumulants(2, of)
            found["simulation"] = {"mean": both[0], "variance": both[1]}

    used = Protocol.of(run) if run else {}
    names = list(dict.fromkeys(name for each in found.values() for name in each))
    rows = [[name, *(cell(each.get(name, "")) for each in found.values())] for name in names]
    where = f"on {sites(size, model)}" if size else "with the variance times the number of sites"
    title = heading(grid, used) + f"\n{where}" * (not simulate)
    output.table(title, ["flux" if of == "flux" else f"count of {of}", *found], rows)
    output.save(long_columns(found.items()), provenance(model, **{"of": of, "size": size} | used))
    if plot:
        draw(plot, km.plot_rate_function, state, of=of, title=heading(grid))


def _by_name(cumulants: Any) -> dict[str, Any]:
    names = ["mean", "variance", *(f"cumulant {k}" for k in range(3, len(cumulants) + 1))]
    return dict(zip(names, cumulants, strict=False))


def response(
    model_options: ModelOptions,
    output: Output,
    parameter: Annotated[
        str, option("--parameter", "NAME", "The parameter that oscillates.")
    ] = "E",
    omega: Annotated[
        str,
        option("--omega", "W1,W2", "The angular frequencies: a list, or a range FIRST:LAST:COUNT."),
    ] = "0.01:100:17:log",
    of: Of = "flux",
    density: Density = None,
    initial: Initial = None,
    n: ClustersForWidth = None,
    size: Size = None,
    period: Period = None,
    check_stability: CheckStability = True,
    plot: Plot = None,
) -> None:
    """Calculate the linear response to a parameter that oscillates as exp(iωt).

    Examples:
      klsmft response --lattice honeycomb --J -1 --E 0 --T 5 --density 0.5 \\
          --n loops --plot conductivity.png
      klsmft response --alpha 0.3 --beta 0.7 --q 1 --size 50 --parameter alpha
    """
    output.check(plot)
    grid, given = model_options.grid(density), parsing.values("omega", omega)
    if not (clusters := parsing.clusters(n or usual_cluster(grid.model))):
        raise InputError("the response comes from the theory: give a cluster size --n")

    import numpy as np

    from klsmft.studies.sweep.observables import response_columns, response_name

    name, frequencies = response_name(grid.model, parameter), np.atleast_1d(given)
    start: Any = {"initial": initial, "size": size}
    options = start | {
        "of": of,
        "period": parsing.period(period),
        "check_stability": check_stability,
    }
    curves = Curves(grid, clusters, {"omega": frequencies}, plot)
    found = curves.calculate(
        lambda model, n, c: response_columns(
            km.frequency_response(model, n, name, frequencies, c, **options)
        )
    )
    curves.show(output, found, list(found), response_to=name, of=of, period=period, **start)
