"""``klsmft growth-rates``, ``diffusion`` and ``critical-point``: waves on a steady state."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.curves import Curves
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import Clusters, Density, Initial, Period, chosen_clusters, option
from klsmft.cli.output import Output, Plot
from klsmft.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from klsmft.studies.sweep.grid import Grid


def growth_rates(
    model_options: ModelOptions,
    output: Output,
    density: Density = None,
    initial: Initial = None,
    n: Clusters = "4",
    k: Annotated[
        str,
        option(
            "--k",
            "K1,K2",
            "The wavenumbers along the field, in radians per site: a list, or a range "
            "FIRST:LAST:COUNT.",
        ),
    ] = "0:3.141592653589793:25",
    k_across: Annotated[
        str | None,
        option(
            "--k-across",
            "K",
            "In 2D, the wavenumber across the field: one value, one for each --k, or a range at a "
            "single --k.",
        ),
    ] = None,
    period: Period = None,
    plot: Plot = None,
) -> None:
    """Calculate how fast small waves on the steady state grow, and how they move.

    At each k, the least damped wave goes as exp(ikx + st), with
    s = growth rate - i × frequency. A positive growth rate means instability.

    Examples:
      klsmft growth-rates --J 1 --E 0,2 --T 1 --density 0.3 --plot waves.png
      klsmft growth-rates --dim 2 --J 1 --E 4 --T 2.5,3.5 --density 0.5 \\
          --k 0 --k-across 0:1.5:31 --plot strips.png
    """
    output.check(plot)
    along = parsing.values("k", k)
    across = None if k_across is None else parsing.values("k_across", k_across)
    grid = model_options.grid(density)
    start: Any = {"initial": initial, "period": parsing.period(period)}

    import numpy as np

    def theory(*point: Any) -> dict[str, Any]:
        rates = km.growth_rates(*point, k=np.atleast_1d(along), k_across=across, **start)
        return {"growth_rate": rates.real, "frequency": -rates.imag}

    sideways = np.size(along) == 1 < np.size(across or 0)
    axis: Any = {"wavenumber_across": across} if sideways else {"wavenumber": along}
    curves = Curves(
        grid, _clusters(n, grid), {name: np.atleast_1d(x) for name, x in axis.items()}, plot
    )
    found = curves.calculate(theory)
    drawn = list(found) if np.any(found["frequency"]) else ["growth_rate"]
    curves.show(output, found, drawn, initial=initial, period=period, k=k, k_across=k_across)


def diffusion(
    model_options: ModelOptions,
    output: Output,
    density: Density = None,
    initial: Initial = None,
    n: Clusters = "4",
    across: Annotated[
        bool,
        option(
            "--across", None, "In 2D, give the diffusion across the field, instead of along it."
        ),
    ] = False,
    period: Period = None,
    plot: Plot = None,
) -> None:
    """Calculate the collective diffusion coefficient.

    Examples:
      klsmft diffusion --J -0.25,0.25 --E 0 --T 1 --density 0:1:41 --plot D.png
      klsmft diffusion --dim 2 --J 1 --E 2 --T 3.5 --density 0.5 --across
    """
    output.check(plot)
    curves = Curves(grid := model_options.grid(density), _clusters(n, grid), {}, plot)

    name = "diffusion_coefficient"
    start: Any = {"initial": initial, "period": parsing.period(period)}
    found = curves.calculate(
        lambda *point: {name: km.diffusion_coefficient(*point, across=across, **start)}
    )
    curves.show(output, found, [name], initial=initial, period=period, across=across or None)


def critical_point(
    model_options: ModelOptions,
    output: Output,
    parameter: Annotated[
        str,
        option("--parameter", "NAME", "The parameter whose critical value is sought; or density."),
    ],
    between: Annotated[
        str,
        option(
            "--between",
            "A,B",
            "The interval to search. The state must be stable and active at just one of its ends.",
        ),
    ],
    density: Density = None,
    initial: Initial = None,
    n: Clusters = "4",
    plot: Plot = None,
) -> None:
    """Find the value of a parameter at which the steady state turns unstable or dies out.

    Examples:
      klsmft critical-point --dim 2 --J 1 --E 0:10:11 --density 0.5 \\
          --parameter T --between 2,4 --n 2,2x2 --plot boundary.png
      klsmft critical-point --model contact-process --density 1 \\
          --parameter lambda --between 1,4 --n 2:4
    """
    output.check(plot)
    ends: Any = parsing.values("between", between)
    grid = _grid_without(parameter, between, model_options, density)
    curves = Curves(grid, _clusters(n, grid), {}, plot)

    import numpy as np

    name, points = f"critical_{parameter}", len(curves.grid.possible())

    def theory(model: Any, cluster: Any, filling: Any) -> dict[str, Any]:
        options: dict[str, Any] = {"on_failure": "mark" if points > 1 else "raise"}
        found = km.critical_point(
            model, cluster, parameter, ends, filling, initial=initial, **options
        )
        parts = {name: found.value, "kind": found.kind, "k": found.k, "k_across": found.k_across}
        if model.dim == 1:
            del parts["k_across"]
        return {k: np.broadcast_to(x, points) for k, x in parts.items()}

    found = curves.calculate(theory)
    curves.show(output, found, [name], initial=initial, between=between)
    if missing := np.isnan(found[name]).sum():
        raise ConvergenceError(f"{missing} of the points have no such value between {between}")


def _grid_without(
    name: str, between: str, options: ModelOptions, density: list[str] | None
) -> "Grid":
    """The grid of all parameters but ``name``, whose critical value is sought.

    The model needs a value of that one too to be checked, and is given the start of ``between``.
    """
    if name == "density":
        return options.grid(density)
    setting = f"{name}={between.partition(',')[0]}"
    grid = replace(options, assignments=[*(options.assignments or []), setting]).grid(density)
    return replace(grid, parameters={k: v for k, v in grid.parameters.items() if k != name})


def _clusters(text: str | None, grid: "Grid") -> list[parsing.Cluster]:
    if not (clusters := chosen_clusters(text, grid.model)):
        raise InputError("waves come from the theory: give a cluster size --n")
    return clusters
