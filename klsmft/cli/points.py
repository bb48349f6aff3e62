"""Quantities at the points of a grid, as a table for people and as columns for a file."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.options import Frequencies, Gaps, Patterns, option
from klsmft.cli.output import Output, digits
from klsmft.errors import InputError, whole_number

if TYPE_CHECKING:
    from klsmft.studies.sweep.grid import Grid
    from klsmft.studies.sweep.results import Results
    from klsmft.studies.sweep.study import Study


_IN_WORDS = re.compile(
    "(order|forward|reverse|species|steady|pair|actual|simulated|headway|growth|diffusion|critical"
    "|tracer|correlation|jump|haven|mean|current|response)_"
)
"""How the names of the quantities begin in which a heading shows each underscore as a space."""


@dataclass(frozen=True)
class Measurements:
    """What to report of a state besides its flux."""

    gaps: Gaps = 0
    patterns: Patterns = None
    frequencies: Frequencies = None
    pair_correlation: Annotated[
        int,
        option(
            "--pair-correlation",
            "COUNT",
            "Also give the pair correlation at the distances 0 to COUNT-1.",
        ),
    ] = 0
    structure_factor: Annotated[
        str | None,
        option(
            "--structure-factor",
            "K",
            "Also give the structure factor S(k) at these wavenumbers along the field.",
        ),
    ] = None
    k_across: Annotated[
        str | None,
        option("--k-across", "K", "In 2D, the wavenumber across the field for --structure-factor."),
    ] = None

    def check(self, model: "km.Model", size: Any = None, period: Any = None) -> None:
        """Refuse what could not be measured, on a lattice of this size if there is one."""
        from klsmft.models.chain import finite_lattice, require_ring
        from klsmft.models.finite import nearest_modes, patterns_in
        from klsmft.models.model import dynamics_of
        from klsmft.studies.sweep.observables import MAX_GAPS, choose_observables

        choose_observables(
            model, self.gaps, self.patterns or (), frequencies=self.frequencies or ()
        )
        if whole_number("--pair-correlation", self.pair_correlation, 0) > MAX_GAPS:
            raise InputError(f"--pair-correlation must be at most {MAX_GAPS:,}")
        if self.k_across is not None and (size is None or self.structure_factor is None):
            raise InputError("--k-across goes with --structure-factor, on a finite lattice")
        dynamics = dynamics_of(model)
        if self.pair_correlation or self.structure_factor:
            require_ring(dynamics.lattice)
        if (
            period is not None
            and size is None
            and (self.gaps or self.pair_correlation or self.structure_factor)
        ):
            raise InputError("with --period, ask for correlations as in --pattern 11")
        if dynamics.open and (self.pair_correlation or self.structure_factor):
            raise InputError("on this chain, ask for correlations as in --pattern '1**1'")
        shape = (1, 1) if size is None else finite_lattice(model, size).shape
        for pattern in (self.patterns or ()) if size is not None else ():
            patterns_in(shape, dynamics, pattern)
        if self.structure_factor is not None:
            nearest_modes(shape, model.dim, *(*self._wavenumbers(), None)[:2])

    def of(self, state: Any, model: "km.Model", period: Any = None) -> dict[str, Any]:
        """Each quantity under the name of its column: an array or an `Estimate` over the points."""
        from klsmft.studies.sweep.observables import choose_observables, inner_axis

        observables = choose_observables(
            model, self.gaps, self.patterns or (), frequencies=self.frequencies or ()
        )
        found = {
            name: (values, next(map(observables.inner_axes.get, inner_axis(name)), None))
            for name, values in observables.of(state).items()
        }
        if period is not None:
            found["order_parameter"] = (state.order_parameter, None)
        if count := self.pair_correlation:
            found["pair_correlation"] = (state.pair_correlation(count), range(count))  # type: ignore[assignment]
        if self.structure_factor is not None:
            waves = self._wavenumbers()
            found["structure_factor"] = (state.structure_factor(*waves), waves[0])
        columns = {}
        for name, (values, labels) in found.items():
            if labels is None:
                columns[name] = values
            else:
                columns |= {f"{name}_{label}": values[..., i] for i, label in enumerate(labels)}
        return columns

    def _wavenumbers(self) -> list[Any]:
        """The arguments of ``structure_factor``: the k along the field, and any k across it."""
        import numpy as np

        along = np.atleast_1d(parsing.values("k", self.structure_factor or ""))
        return [along] + [parsing.number("k_across", k) for k in [self.k_across] if k is not None]


def heading(grid: "Grid", protocol: Mapping[str, Any] | None = None) -> str:
    """A table's title: the model and its fixed values, and below them how it was simulated."""
    from klsmft.lattices.cell import in_brackets
    from klsmft.models.model import schedules_of
    from klsmft.studies.sweep.results import belongs_in_title

    shown = {k: v for k, v in grid.coordinates.items() if belongs_in_title(k, grid.model.name)}
    fixed = [f"{k} = {v:.9g}" for k, v in shown.items() if not v.ndim]
    fixed += [f"{k} = {v!r}" for k, v in schedules_of(grid.model).items()]
    fixed += [f"width = {grid.model.width}"] * (grid.model.width > 1)
    name = grid.model.name + " in 2D" * (grid.model.dim == 2)
    if lanes := grid.model.lanes:
        name += f" on {lanes} lane{'s' * (lanes > 1)}"
    if lattice := grid.model.lattice:
        kind = "a crystal" if lattice.crystal else "a network"
        name = f"{grid.model.name} on {lattice.name or kind}"
        if (direction := grid.model.direction) and direction[0] != 1:
            fixed.append(f"field along {in_brackets(direction)}")
    title = ": ".join(filter(None, [name, ", ".join(fixed)]))
    if not protocol:
        return title
    where = f" on {sites(protocol['size'], grid.model)}" if "size" in protocol else ""
    counts = (
        f"{protocol[name]:,.15g} {name}" for name in ("sweeps", "replicas") if protocol.get(name)
    )
    engine = f", engine {protocol['engine']}" if "engine" in protocol else ""
    return (
        f"{title}\nsimulated{where}: warm-up {protocol['warmup']:,.15g}, "
        f"{', '.join(counts)}, seed {protocol['seed']}{engine}"
    )


def heading_of(study: "Study", results: "Results") -> str:
    """The `heading` of a sweep, which also names the engines that simulated it."""
    engine = {name: x for name, x in results.provenance.items() if name == "engine"}
    return heading(study.grid, study.protocol | engine)


def sites(size: Any, model: "km.Model | None" = None) -> str:
    """The size of a lattice, in words."""
    sides = " × ".join(map(str, size)) if isinstance(size, tuple) else f"{size:,}"
    return f"{sides} {'cells' if model and model.lattice and model.lattice.crystal else 'sites'}"


def column_heading(name: str) -> str:
    """How the terminal shows the name of a quantity.

    >>> [column_heading(name) for name in ("dflux_dE", "probability_110", "forward_flux")]
    ['dF/dE', 'P(110)', 'forward flux']
    """
    for prefix, form in (
        ("dflux_ddensity", "dF/d(density{})"),
        ("dflux_d", "dF/d{}"),
        ("probability_", "P({})"),
        ("conductivity_", "σ {}"),
        ("gap_distribution_", "gap {}"),
        ("rule_frequency_", "frequency of {}"),
        ("sensitivity_", "d/d{}"),
        ("rate_control_", "control by {}"),
    ):
        if name.startswith(prefix):
            return form.format(name.removeprefix(prefix))
    if name.startswith("structure_factor_"):
        return f"S({float(name.removeprefix('structure_factor_')):g})"
    return name.replace("_", " ") if _IN_WORDS.match(name) else name


def cell(value: Any) -> str:
    """A number, or an `Estimate` to the digits that its error justifies."""
    if isinstance(value, str):
        return value
    return repr(value) if hasattr(value, "error") else digits(value)


def report(
    output: Output,
    title: str,
    where: Mapping[str, Any],
    found: Mapping[str, Any],
    provenance: Mapping[str, Any],
) -> None:
    """Print and save the quantities ``found``, with a row for each point.

    The coordinates ``where`` broadcast with them. A single point is printed with a row for each
    quantity instead. The actual density is printed only if it differs from the one asked for.
    """
    import numpy as np

    from klsmft.studies.export import with_errors

    shape = np.broadcast_shapes(*(np.shape(getattr(v, "value", v)) for v in found.values()))

    def flat(values: Any) -> Any:
        if isinstance(values, km.Estimate):
            return km.Estimate(flat(values.value), flat(values.error))
        return np.broadcast_to(values, shape).ravel()

    varying = {name: flat(values) for name, values in where.items() if np.ndim(values)}
    found = {name: flat(values) for name, values in found.items()}
    shown = dict(found)
    actual = found.get("actual_density")
    asked = [flat(values) for name, values in where.items() if re.fullmatch(r"density(_\d)?", name)]
    if isinstance(actual, np.ndarray) and asked and np.allclose(actual, sum(asked), 0, 1e-12):
        del shown["actual_density"]
    if not varying:
        rows = [[column_heading(name), cell(values[0])] for name, values in shown.items()]
        output.table(title, ["quantity", "value"], rows)
    else:
        table = (
            [cell(values[i]) for values in [*varying.values(), *shown.values()]]
            for i in range(int(np.prod(shape)))
        )
        output.table(title, [column_heading(name) for name in [*varying, *shown]], table)
    columns = {name: flat(values) for name, values in where.items()}
    output.save(columns | with_errors(found), provenance)


def long_columns(methods: Iterable[tuple[str, Mapping[str, Any]]]) -> dict[str, Any]:
    """The columns method, quantity, value and error, with a row for each quantity of a method."""
    rows = [
        (method, name, getattr(x, "value", x), getattr(x, "error", math.nan))
        for method, quantities in methods
        for name, x in quantities.items()
    ]
    return dict(zip(("method", "quantity", "value", "error"), zip(*rows, strict=True), strict=True))


def actual_density(state: Any, model: "km.Model") -> dict[str, Any]:
    """The column ``actual_density``, if every species is conserved.

    A finite lattice holds whole particles, so its density may differ from the one asked for.
    """
    if len(model.conserved) < model.species:
        return {}
    return {"actual_density": getattr(state.density, "value", state.density)}


def along_last_axis(grid: "Grid", **axis: Any) -> dict[str, Any]:
    """The coordinates for `report`, if the quantities have a last axis, as in ``[point, time]``."""
    where = grid.values(grid.possible())
    return {k: v[:, None] if v.ndim else v for k, v in where.items()} | axis
