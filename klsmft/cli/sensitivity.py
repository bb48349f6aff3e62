"""``klsmft sensitivity``: what a result depends on, and which rule controls it."""

from typing import Annotated, Any

import klsmft as km
from klsmft.cli import parsing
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
    of_run,
    usual_cluster,
)
from klsmft.cli.output import Output, Plot, draw, progress_bar
from klsmft.cli.points import cell, heading, long_columns, sites
from klsmft.errors import InputError


def sensitivity(
    model_options: ModelOptions,
    protocol: Protocol,
    output: Output,
    of: Of = "flux",
    density: Density = None,
    initial: Initial = None,
    n: ClustersForWidth = None,
    period: Period = None,
    exact: Exact = False,
    simulate: Simulate = False,
    step: Annotated[
        float,
        of_run(
            "--step", "X", "The relative change of the rates from which derivatives are estimated."
        ),
    ] = 0.15,
    check_stability: CheckStability = True,
    plot: Plot = None,
) -> None:
    """Find how a result depends on each parameter, and which rule controls it.

    The degree of rate control of a rule is d ln(result) / d ln(its rate).
    For ranges, use klsmft flux --sensitivity.

    Examples:
      klsmft sensitivity --model zgb --of CO2 --n 1,2 --plot control.png
      klsmft sensitivity --alpha 0.3 --beta 0.7 --q 1 --size 10 --exact --simulate
    """
    output.check(plot)
    protocol.check_wanted(simulate, besides="size")
    grid, settings = model_options.grid(density), protocol.given()
    if grid.size > 1:
        raise InputError("this takes one value of each parameter; flux --sensitivity takes several")

    import numpy as np

    from klsmft.models.chain import is_uneven
    from klsmft.results.sensitivity import check_quantity
    from klsmft.sim import plan_simulation
    from klsmft.studies.export import provenance

    model, filling = grid.at(np.array(0))
    check_quantity(model, of)
    size, chain = settings.get("size", model.size), is_uneven(model)
    if not (clusters := parsing.clusters(n or usual_cluster(model))) and not (exact or simulate):
        raise InputError("there is nothing to calculate: give --n, --exact or --simulate")
    if exact and (initial or size is None):
        raise InputError("--exact needs --size, and starts from a random filling, not --initial")
    protocol.check_wanted(simulate or exact or chain)
    start: dict[str, Any] = {"density": filling, "initial": initial}
    settings = settings if chain else protocol.settings(model)
    if simulate:
        plan_simulation(model, **start, **settings)

    theory: dict[str, Any] = {"size": size if chain else None, "check_stability": check_stability}
    theory["period"] = parsing.period(period)
    found, used = [], {}
    with progress_bar("Differentiating"):
        found += [km.solve_exact(model, size, filling).sensitivity(of)] if exact else []
        found += [km.sensitivity(model, n, of=of, **start, **theory) for n in clusters]
        if simulate:
            run = km.simulate(model, **start, **settings)
            found, used = [*found, run.sensitivity(of, step=step)], Protocol.of(run)
        quantities = [_quantities(each, model) for each in found]

    names = list(dict.fromkeys(name for each in quantities for name in each))
    rows = [[name, *(cell(each.get(name, "")) for each in quantities)] for name in names]
    title = heading(grid, used) + (f"\non {sites(size)}" if size and not simulate else "")
    output.table(title, ["quantity", *(each.method for each in found)], rows)
    columns = long_columns(zip((each.method for each in found), quantities, strict=True))
    asked = {"of": of, "size": size, "initial": initial, "period": period}
    output.save(columns, provenance(model, **asked | used))
    if plot:
        draw(plot, km.plot_rate_control, *found, title=heading(grid))


def _quantities(found: "km.Sensitivity", model: "km.Model") -> dict[str, Any]:
    """The result, its derivatives and its degrees of rate control, by their names in the table.

    The derivatives for each site of a `PerSite` are left out: ``klsmft sweep`` stores those.
    """
    from klsmft.models.labels import controls_of
    from klsmft.models.model import dynamics_of
    from klsmft.studies.sweep.observables import derivative_columns

    slopes = derivative_columns(found, model, "d/d")
    return {
        found.of: found.value,
        **{name: slope for name, slope in slopes.items() if name.startswith("d/d")},
        **{f"control by {k}": found.rate_control[k] for k in controls_of(dynamics_of(model))},
    }
