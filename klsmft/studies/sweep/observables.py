"""Which quantities to read off a state, whether it was solved, evolved or simulated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.estimate import stacked
from klsmft.lattices.patterns import parse_pattern, read_grid
from klsmft.models.chain import headway_times
from klsmft.models.model import Model, dynamics_of

MAX_GAPS = 10_000


@dataclass(frozen=True)
class Observables:
    """The fluxes, the densities that can change, and whatever else was asked for."""

    names: tuple[str, ...]
    species: int
    gaps: int
    patterns: tuple[str, ...]
    sites: int = 0
    """Of the longest chain, if profiles are kept."""
    headways: tuple[float, ...] = ()
    """The times of the headway distribution, which is no property of the state alone."""

    @property
    def inner_axes(self) -> dict[str, np.ndarray]:
        """The coordinates of the quantities that are more than one number at a point."""
        axes = {
            "species": np.arange(1, self.species + 1) if self.species > 1 else np.arange(0),
            "gap": np.arange(self.gaps),
            "pattern": np.array(self.patterns),
            "site": np.arange(self.sites),
            "headway": np.array(self.headways),
        }
        return {name: values for name, values in axes.items() if values.size}

    def of(self, state: Any) -> dict[str, Any]:
        """Each quantity, by its name in the results."""
        found = {name: getattr(state, name.removeprefix("steady_")) for name in self.names}
        if self.gaps:
            found["gap_distribution"] = state.gap_distribution(self.gaps)
        if self.patterns:
            found["probability"] = stacked([state.probability(each) for each in self.patterns])
        return found


def choose_observables(
    model: Model, gaps: int = 0, patterns: Sequence[str] = (), sites: int = 0, headways: Any = ()
) -> Observables:
    """Check the request."""
    if (gaps := whole_number("gaps", gaps, 0)) > MAX_GAPS:
        raise TooLargeError(f"gaps must be at most {MAX_GAPS:,}, got {gaps:,}")
    listed: Any = patterns if isinstance(patterns, list | tuple) else [patterns]
    for pattern in listed:
        parse_pattern(pattern, dynamics_of(model).states, model.dim)
    names = ["flux", "forward_flux", "reverse_flux"] + ["species_flux"] * (model.species > 1)
    if len(model.conserved) < model.species:
        names += ["steady_density"] + ["species_density"] * (model.species > 1)
    if dynamics_of(model).open and gaps:
        raise InputError("gaps differ along an open chain: ask for a pattern, such as 101")
    times = np.unique(headway_times(model, headways)).tolist() if np.size(headways) else []
    for axis, used in (("site", sites), ("headway", times)):
        if used and axis in model.parameters:
            raise InputError(f"the results have an axis called {axis}: rename that parameter")
    names += ["density_profile", "flux_profile"] * bool(sites)
    written = dict.fromkeys("/".join(read_grid(pattern)) for pattern in listed)
    return Observables(tuple(names), model.species, gaps, tuple(written), sites, tuple(times))


def inner_axis(name: str) -> tuple[str, ...]:
    """The axis that a quantity has within one point, if it has one."""
    first_word, _, rest = name.removeprefix("simulated_").partition("_")
    if first_word == "site" or (first_word in ("density", "flux") and rest.startswith("profile")):
        return ("site",)
    if first_word in ("gap", "species", "headway"):
        return (first_word,)
    return ("pattern",) if first_word == "probability" else ()
