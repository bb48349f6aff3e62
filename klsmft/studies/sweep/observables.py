"""Which quantities to read off a state, whether it was solved, evolved or simulated."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.estimate import stacked
from klsmft.lattices.patterns import read_grid
from klsmft.models.chain import headway_times, require_ring
from klsmft.models.crystal.kinds import patterns_called
from klsmft.models.filling import densities_of
from klsmft.models.labels import controls_of, rules_called
from klsmft.models.model import Model, dynamics_of
from klsmft.models.parameters import parameter_called
from klsmft.models.periodic import require_periodic
from klsmft.models.rules import cleaned
from klsmft.models.text.roads import on_bonds
from klsmft.models.values import PerSite
from klsmft.results.counting import counted_by
from klsmft.results.sensitivity import Sensitivity, check_quantity
from klsmft.studies.sweep.grid import axis_of
from klsmft.studies.sweep.results import label_of
from klsmft.studies.sweep.tracers import DISPLACEMENT

MAX_GAPS = 10_000


@dataclass(frozen=True)
class Observables:
    """The fluxes, the densities that can change, and whatever else was asked for."""

    names: tuple[str, ...]
    """The quantities that are attributes of a state, by their names in the results."""
    species: int
    gaps: int
    patterns: tuple[str, ...]
    sites: int = 0
    """The length of the longest chain, if profiles are kept."""
    headways: tuple[float, ...] = ()
    """The times at which the headway distribution is kept."""
    rules: tuple[str, ...] = ()
    """The rules whose frequencies are kept."""
    sensitivity: str | None = None
    """The quantity whose derivatives are kept."""
    steps: tuple[str, ...] = ()
    """The rules whose degree of rate control over that quantity is kept."""
    lags: tuple[float, ...] = ()
    """The lag times of a simulation's mean square displacement."""
    variance: str | None = None
    """``"flux"`` or a rule, if the variance of that current is kept."""
    response: str | None = None
    """The parameter to which the response of the flux is kept."""
    omega: tuple[float, ...] = ()
    """The angular frequencies of that response."""
    lanes: int = 0
    bonds: int = 0
    roads: int = 0
    """The numbers of bonds and roads are 0 unless the profiles of a network are kept."""

    @property
    def inner_axes(self) -> dict[str, np.ndarray]:
        """The coordinates of the quantities that are more than one number at a point."""
        axes = {
            "species": np.arange(1, self.species + 1) if self.species > 1 else np.arange(0),
            "gap": np.arange(self.gaps),
            "pattern": np.array(self.patterns),
            "site": np.arange(self.sites),
            "lane": np.arange(self.lanes),
            "bond": np.arange(self.bonds),
            "road": np.arange(self.roads),
            "headway": np.array(self.headways),
            "rule": np.array(self.rules),
            "step": np.array(self.steps),
            "lag": np.array(self.lags),
            "omega": np.array(self.omega),
        }
        return {name: values for name, values in axes.items() if values.size}

    def axes_of(self, name: str) -> tuple[str, ...]:
        """A quantity's `inner_axis`. Lanes add one to a profile; a network's flux is by bond."""
        axes, own = inner_axis(name), name.removeprefix("simulated_")
        if self.bonds and own.startswith("flux_profile"):
            return ("bond",)
        by_lane = self.lanes and own.partition("_")[2].startswith("profile")
        return (axes[0], "lane", *axes[1:]) if by_lane else axes

    def of(self, state: Any) -> dict[str, Any]:
        """The quantities that can be read off the state, by their names in the results.

        Headways, sensitivities, the variance and the response need further calculations, which are
        left to the caller.
        """
        found = {name: getattr(state, name.removeprefix("steady_")) for name in self.names}
        if self.gaps:
            found["gap_distribution"] = state.gap_distribution(self.gaps)
        if self.patterns:
            found["probability"] = stacked([state.probability(each) for each in self.patterns])
        if self.rules:
            found["rule_frequency"] = stacked(map(state.frequency, self.rules))
        return found


def derivative_columns(found: Sensitivity, model: Model, stem: str) -> dict[str, Any]:
    """Each derivative by its name in the results, such as ``dflux_dE`` for the stem ``dflux_d``."""

    def axis(name: str) -> str:
        if not isinstance(model.parameters[name], PerSite):
            return ""
        return "bond_" if on_bonds(dynamics_of(model), name) else "site_"

    columns = {axis(name) + stem + label_of(name): x for name, x in found.parameters.items()}
    if found.density is None:
        return columns
    if densities_of(model) == 1:
        return columns | {f"{stem}density": found.density}
    by_species = np.moveaxis(np.asarray(found.density), -1, 0)
    return columns | {f"{stem}density_{k}": each for k, each in enumerate(by_species, 1)}


def sensitivity_columns(found: Sensitivity, model: Model) -> dict[str, Any]:
    """The derivatives of a sensitivity, and its degrees of rate control as ``[..., step]``."""
    columns = derivative_columns(found, model, "sensitivity_")
    if controls_of(dynamics_of(model)):
        columns["rate_control"] = stacked(found.rate_control.values())
    return columns


def choose_observables(
    model: Model,
    gaps: int = 0,
    patterns: Sequence[str] = (),
    *,
    sites: int = 0,
    headways: Any = (),
    frequencies: Sequence[str] = (),
    sensitivity: str | None = None,
    variance: bool | str | None = False,
    response: str | None = None,
    omega: Any = (),
    period: Any = None,
) -> Observables:
    """Check that the model has the quantities that are asked for, and list them.

    The arguments are those of `sweep`. Profiles are kept if ``sites``, the length of the longest
    chain, is given.
    """
    dynamics = dynamics_of(model)
    lattice = dynamics.lattice
    if (gaps := whole_number("gaps", gaps, 0)) > MAX_GAPS:
        raise TooLargeError(f"gaps must be at most {MAX_GAPS:,}, got {gaps:,}")
    listed: Any = patterns if isinstance(patterns, list | tuple) else [patterns]
    for pattern in listed:
        patterns_called(pattern, dynamics.states, lattice)
    if gaps:
        require_ring(lattice)
    if period is not None:
        require_periodic(model)
        if gaps or np.size(headways):
            raise InputError("with a period, gaps and headways differ from site to site")
    if dynamics.open and gaps:
        raise InputError("gaps differ along an open chain: ask for a pattern, such as 101")
    times = np.unique(headway_times(model, headways)).tolist() if np.size(headways) else []
    rules = _rules_to_count(model, frequencies, sensitivity)
    counted = ("flux" if variance else None) if isinstance(variance, bool | None) else variance
    if counted is not None:
        counted_by(dynamics, lattice, counted)
    if (response is None) != (np.size(omega) == 0):
        raise InputError("response names a parameter, and omega its frequencies: give both")
    if response is not None:
        response, omega = response_name(model, response), np.atleast_1d(axis_of("omega", omega))

    roads = len(lattice.edges) if lattice.graph and sites else 0
    written = dict.fromkeys(cleaned(p) if model.lattice else "/".join(read_grid(p)) for p in listed)
    observables = Observables(
        names=_attributes(model, profiles=sites > 0, ordered=period is not None),
        species=model.species,
        gaps=gaps,
        patterns=tuple(written),
        sites=sites,
        headways=tuple(times),
        rules=rules,
        sensitivity=sensitivity,
        steps=() if sensitivity is None else tuple(controls_of(dynamics)),
        variance=counted,
        response=response,
        omega=tuple(map(float, omega)),
        lanes=lattice.lanes,
        bonds=roads and lattice.bonds_along,
        roads=roads,
    )
    # `label_of` renames a parameter called species, gap or pattern, so those axes never clash.
    taken = [axis for axis in observables.inner_axes if label_of(axis) == axis]
    taken += ["rule_frequency"] * bool(rules) + ["order_parameter"] * (period is not None)
    taken += ["current_variance"] * bool(counted)
    if sensitivity:
        taken += ["rate_control", *(f"sensitivity_{name}" for name in model.parameters)]
    if response is not None:
        taken += response_columns(np.zeros(0))
    require_unused(model, taken)
    return observables


def require_unused(model: Model, names: Iterable[str]) -> None:
    """Refuse a parameter that is called like one of these axes or variables of the results."""
    for name in names:
        if name in model.parameters:
            raise InputError(f"the results have an axis called {name}: rename that parameter")


def _attributes(model: Model, profiles: bool, ordered: bool) -> tuple[str, ...]:
    """The quantities that are kept without being asked for, in the order of their columns."""
    lattice, several = dynamics_of(model).lattice, model.species > 1
    names = ["flux", "forward_flux", "reverse_flux"] + ["species_flux"] * several
    if len(model.conserved) < model.species:
        names += ["steady_density"] + ["species_density"] * several
    if lattice.lanes:
        names += ["lane_flux", "lane_density"]
    if lattice.graph and profiles:
        names.append("road_flux")
    if ordered:
        names.append("order_parameter")
    if profiles:
        names += ["density_profile", "flux_profile"] + ["species_profile"] * several
    return tuple(names)


def _rules_to_count(model: Model, frequencies: Any, sensitivity: Any) -> tuple[str, ...]:
    """The rules with a name, those in ``frequencies``, and any whose sensitivity is wanted."""
    if not isinstance(sensitivity, str | None):
        raise InputError(f"sensitivity is a rule, 'flux' or 'density', got {sensitivity!r:.60}")
    asked: Any = list(frequencies) if isinstance(frequencies, list | tuple) else [frequencies]
    if sensitivity is not None and check_quantity(model, sensitivity) not in ("flux", "density"):
        asked.append(sensitivity)
    for rule in asked:
        rules_called(dynamics_of(model), rule)
    return tuple(dict.fromkeys([*dynamics_of(model).names, *map(cleaned, asked)]))


def response_name(model: Model, parameter: Any) -> str:
    """The model's name for a parameter whose response is wanted. A `PerSite` is refused."""
    if isinstance(model.parameters[name := parameter_called(model, parameter)], PerSite):
        raise InputError(
            f"{name} has a value for each site, and so has its response: use frequency_response, "
            "or multiply it by a parameter that has one value"
        )
    return name


def response_columns(response: np.ndarray) -> dict[str, np.ndarray]:
    """The real and the imaginary part of a response, since files hold no complex numbers."""
    return {"response_real": response.real, "response_imag": response.imag}


def inner_axis(name: str) -> tuple[str, ...]:
    """The axes that a quantity has within one point, as told by its name.

    >>> inner_axis("flux"), inner_axis("simulated_species_profile")
    ((), ('site', 'species'))
    """
    first_word, _, rest = name.removeprefix("simulated_").partition("_")
    if name.startswith((f"simulated_{DISPLACEMENT}", f"simulated_species_{DISPLACEMENT}")):
        return ("lag", "species") if first_word == "species" else ("lag",)
    if first_word == "site" or (first_word in ("density", "flux") and rest.startswith("profile")):
        return ("site",)
    if first_word == "species" and rest.startswith("profile"):
        return ("site", "species")
    if first_word == "rate" and rest.startswith("control"):
        return ("step",)
    if name in ("response_real", "response_imag"):
        return ("omega",)
    if first_word in ("gap", "species", "headway", "rule", "lane", "bond", "road"):
        return (first_word,)
    return ("pattern",) if first_word == "probability" else ()
