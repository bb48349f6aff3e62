"""What ``flux`` and ``sweep`` share: the options that set up a grid, and its plots."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.model import ModelOptions, densities
from klsmft.cli.options import (
    CheckStability,
    Clusters,
    Density,
    Frequencies,
    Gaps,
    Initial,
    Patterns,
    Period,
    Protocol,
    Simulate,
    Tracers,
    chosen_clusters,
    of_output,
    option,
)
from klsmft.cli.output import draw
from klsmft.errors import ConvergenceError, InputError, unknown_name

if TYPE_CHECKING:
    from klsmft.studies.sweep.results import Results
    from klsmft.studies.sweep.study import Study


@dataclass(frozen=True)
class GridOptions:
    """What to calculate at each point."""

    density: Density = None
    initial: Initial = None
    n: Clusters = "4"
    gradients: Annotated[
        bool,
        option(
            "--gradients",
            None,
            "Also give the derivatives of the flux with respect to the density and each parameter.",
        ),
    ] = False
    gaps: Gaps = 0
    patterns: Patterns = None
    headways: Annotated[
        str | None,
        option(
            "--headways",
            "T1,T2",
            "Also give the probability density of the time between two hops over a bond, at these "
            "times.",
        ),
    ] = None
    frequencies: Frequencies = None
    sensitivity: Annotated[
        str | None,
        option(
            "--sensitivity",
            "RULE",
            "Also give the derivatives and the degrees of rate control of a result: flux, density, "
            "or how often this rule fires.",
        ),
    ] = None
    variance: Annotated[
        str | None,
        option(
            "--variance",
            "flux|RULE",
            "Also give the variance of the flux, or of how often this rule fires.",
        ),
    ] = None
    response: Annotated[
        str | None,
        option(
            "--response",
            "NAME",
            "Also give the response of the flux when this parameter oscillates at --omega.",
        ),
    ] = None
    omega: Annotated[
        str | None, option("--omega", "W1,W2", "The angular frequencies for --response.")
    ] = None
    period: Period = None
    simulate: Simulate = False
    tracers: Tracers = False
    check_stability: CheckStability = True

    def plan(
        self, model_options: ModelOptions, protocol: Protocol, remote: bool = False
    ) -> "Study":
        """Check everything, and cut the work into batches."""
        protocol.check_wanted(self.simulate, besides="size")
        if self.tracers and not self.simulate:
            raise InputError("--tracers is for a simulation: add --simulate")
        model, ranges = model_options.build_with_ranges()

        from klsmft.models.chain import is_uneven
        from klsmft.studies.sweep.study import plan_sweep

        named = [x for each in ranges.values() if isinstance(each, dict) for x in each.values()]
        chain = is_uneven(model) or any(isinstance(each, km.PerSite) for each in named)
        protocol.check_wanted(self.simulate or chain)
        settings = protocol.given() if chain else protocol.settings(model)

        return plan_sweep(
            model,
            chosen_clusters(self.n, model),
            densities(model, self.density),
            parameters=ranges,
            gradients=self.gradients,
            gaps=self.gaps,
            patterns=self.patterns or (),
            headways=() if self.headways is None else parsing.values("headways", self.headways),
            frequencies=self.frequencies or (),
            sensitivity=self.sensitivity,
            variance=self.variance or False,
            response=self.response,
            omega=() if self.omega is None else parsing.values("omega", self.omega),
            simulate=settings | {"tracers": self.tracers} if self.simulate else None,
            size=settings.get("size") if chain else None,
            initial=self.initial,
            check_stability=self.check_stability,
            remote=remote,
            period=parsing.period(self.period),
        )


@dataclass(frozen=True)
class GridPlots:
    """The plots of a grid."""

    plot: Annotated[
        str | None, of_output("--plot", "Draw the flux as curves, in a .png, .pdf or .svg file.")
    ] = None
    heat_map: Annotated[
        str | None, of_output("--heat-map", "Draw the flux in colour, over two ranges.")
    ] = None
    gap_plot: Annotated[
        str | None, of_output("--gap-plot", "Draw the distributions from --gaps.")
    ] = None
    x: Annotated[
        str | None,
        of_output(
            "--x",
            "What the plots have on the horizontal axis: density or a parameter. By default the "
            "longest range.",
            "NAME",
        ),
    ] = None

    @property
    def paths(self) -> list[str | None]:
        return [self.plot, self.heat_map, self.gap_plot]

    def check(self, study: "Study") -> None:
        """Refuse now what could not be drawn afterwards."""
        if not any(self.paths):
            return
        from klsmft.studies.plots.drawing import MAX_CURVES
        from klsmft.studies.sweep.results import label_of

        axes, size = study.grid.axes, study.grid.size
        x = next((name for name in (self.x, label_of(self.x or "")) if name in axes), None)
        if self.x is not None and x is None:
            raise unknown_name("range for --x", self.x, axes)
        curves = size // (axes[x] if x else max(axes.values(), default=1))
        if self.plot and size == 1 and (study.clusters is None or study.clusters.size < 2):
            raise InputError("--plot needs a range, such as --density 0:1:51, or several --n")
        if self.plot and curves > MAX_CURVES:
            raise InputError(f"--plot would have {curves} curves, not {MAX_CURVES}: try --heat-map")
        if self.heat_map and len(axes) != 2:
            raise InputError(f"--heat-map needs exactly two ranges, got {len(axes)}")
        if self.gap_plot and (study.observables.gaps < 2 or size > MAX_CURVES):
            raise InputError(f"--gap-plot needs --gaps 2 or more, and at most {MAX_CURVES} points")

    def draw(self, results: "Results") -> None:
        """Draw the flux, or the steady density if the flux is 0 everywhere."""
        if not any(self.paths):
            return
        from klsmft.studies.plots import sweeps
        from klsmft.studies.sweep.storage import to_dataset

        dataset = to_dataset(results)
        kind = "" if "flux" in dataset else "simulated_"
        no_flux = f"{kind}steady_density" in dataset and not dataset[f"{kind}flux"].fillna(0).any()
        variable = "steady_density" if no_flux else "flux"
        if not kind and dataset["flux"].size == dataset.sizes.get("n"):
            draw(self.plot, sweeps.plot_convergence, dataset, variable=variable)
        else:
            draw(self.plot, sweeps.plot_flux, dataset, x=self.x, variable=variable)
        draw(self.heat_map, sweeps.plot_heat_map, dataset, x=self.x, variable=variable)
        draw(self.gap_plot, sweeps.plot_gaps, dataset)


def require_every_point(results: "Results") -> None:
    """Once all else is written, end with a non-zero status if any point failed."""
    from klsmft.studies.sweep.results import FAILED

    statuses = (values for name, (_, values) in results.variables.items() if "status" in name)
    if failed := sum(int((s == FAILED).sum()) for s in statuses if s.dtype.kind == "U"):
        raise ConvergenceError(f"{failed:,} of the results failed, and are marked so")
