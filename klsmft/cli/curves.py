"""Quantities from several clusters and a simulation, side by side: as a table, and as curves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.output import Output, figure, progress_bar
from klsmft.cli.points import heading, report
from klsmft.errors import InputError

if TYPE_CHECKING:
    from klsmft.studies.sweep.grid import Grid


@dataclass(frozen=True)
class Curves:
    """Calculates quantities on a grid for several clusters, and prints, saves and draws them.

    Each quantity has the shape ``[point]``. If ``inner`` names a further axis and its values, such
    as the frequencies of a response, the shape is ``[point, value]``, and that axis is drawn as x.
    """

    grid: "Grid"
    clusters: list[parsing.Cluster]
    inner: Mapping[str, Any]
    plot: str | None

    def __post_init__(self) -> None:
        for axis in self.inner.keys() & self.grid.coordinates:
            raise InputError(f"the results have an axis called {axis}: rename that parameter")
        if self.plot:
            self._check_plot()

    def _check_plot(self) -> None:
        from klsmft.studies.plots.drawing import MAX_CURVES

        lengths = [*map(len, self.inner.values())] or [max(self.grid.axes.values(), default=1)]
        if lengths[0] < 2:
            raise InputError("--plot needs a range of values to draw against")
        if self.grid.size > MAX_CURVES * (1 if self.inner else lengths[0]):
            raise InputError(f"--plot would have more than {MAX_CURVES} curves")

    def calculate(self, theory: Callable[..., Mapping[str, Any]]) -> dict[str, list[Any]]:
        """Each quantity for each cluster, from ``theory(model, n, density)``."""
        model, density = self.grid.at(self.grid.possible())
        with progress_bar("Calculating"):
            found = [theory(model, n, density) for n in self.clusters]
        return {name: [each[name] for each in found] for name in (found[0] if found else ())}

    def show(
        self,
        output: Output,
        found: Mapping[str, list[Any]],
        drawn: list[str],
        simulated: Any = None,
        protocol: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        """Print and save what was ``found``, and draw a panel for each quantity named in ``drawn``.

        ``simulated`` is the measured value of the first of those, and ``protocol`` says how it was
        simulated. The ``settings`` go into the provenance.
        """
        import numpy as np

        from klsmft.studies.export import provenance

        where = self.grid.values(self.grid.possible())
        where = {k: v[:, None] if v.ndim and self.inner else v for k, v in where.items()}
        columns: dict[str, Any] = {name: np.array(each) for name, each in found.items()}
        if self.clusters:
            where = {"n": np.reshape(self._labels, (-1, 1) + (1,) * len(self.inner)), **where}
        if simulated is not None:
            columns[f"simulated_{drawn[0]}"] = simulated
        origin = provenance(self.grid.model, **settings | dict(protocol or {}))
        report(output, heading(self.grid, protocol), {**where, **self.inner}, columns, origin)
        if self.plot:
            self._draw(self.plot, {name: found.get(name) for name in drawn}, simulated)

    @property
    def _labels(self) -> list[Any]:
        """The coordinate n: numbers on a chain, and else names such as "2x2"."""
        from klsmft.models.model import cluster_of

        model = self.grid.model
        return [
            n if model.dim == 1 and not model.lattice else str(cluster_of(model, n))
            for n in self.clusters
        ]

    def _draw(self, path: str, found: Mapping[str, Any], simulated: Any) -> None:
        import numpy as np
        import xarray as xr

        grid, points = self.grid, self.grid.possible()
        lengths = grid.axes | {name: len(values) for name, values in self.inner.items()}

        def on_grid(values: Any) -> xr.DataArray:
            full = np.full((grid.size, *np.shape(values)[1:]), np.nan)
            full[points] = values
            return xr.DataArray(full.reshape(tuple(lengths.values())), dims=list(lengths))

        data = {k: xr.concat(list(map(on_grid, each)), "n") for k, each in found.items() if each}
        if simulated is not None:
            name = f"simulated_{next(iter(found))}"
            data |= {name: on_grid(simulated.value), f"{name}_error": on_grid(simulated.error)}
        coordinates = {"n": self._labels, **grid.coordinates, **self.inner}
        results = xr.Dataset(data, coordinates, {"model_name": grid.model.name})
        with figure(path, (6.4, 2.2 + 2.2 * len(found))) as drawing:
            panels = drawing.subplots(len(found), sharex=True, squeeze=False)[:, 0]
            for ax, name in zip(panels, found, strict=True):
                km.plot_flux(results, next(iter(self.inner), None), variable=name, ax=ax)
                if name == "headway_distribution" and grid.model.update == "parallel":
                    ax.set_ylabel("probability")
                    ax.locator_params(axis="x", integer=True)
                ax.label_outer()
                ax.set_title(ax.get_title() if ax is panels[0] else "")
