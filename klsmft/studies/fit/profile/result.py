"""`ProfileFit`: the rates that best explain measured profiles."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from klsmft.errors import unknown_name
from klsmft.estimate import Estimate
from klsmft.studies.fit.profile.data import ASSUMED_ERROR, sites_in
from klsmft.studies.fit.profile.errors import ErrorAnalysis
from klsmft.studies.fit.profile.search import BestFit
from klsmft.studies.fit.profile.unknowns import Key, Unknowns
from klsmft.studies.fit.uncertainty import parameter_line, verdict
from klsmft.studies.tables.messages import listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 70


@dataclass(frozen=True, eq=False, repr=False)
class ProfileFit:
    """The result of `fit_profile`. Printed, it sums up the values and says how well they fit.

    If several chains were fitted, whatever belongs to one chain is in a dict by the chains' names.

    Attributes:
        estimates: an `Estimate` for every fitted number, under a name such as ``"alpha"``,
            ``"q[17]"`` or ``"q[ATG]"``. The errors leave out the `closure_error`.
        undetermined: the names of the numbers that the data do not determine, each with the reason.
            Their estimate is NaN ± inf.
        covariance: the covariance matrix of the fitted numbers, in the order of `estimates`.
        chi_squared: χ², which for counts is Pearson's; None if the data have no errors.
        degrees_of_freedom: the number of independent measurements, less that of the values fitted
            to them.
    """

    estimates: Mapping[str, Estimate]
    undetermined: Mapping[str, str]
    covariance: np.ndarray
    chi_squared: float | None
    degrees_of_freedom: int
    _unknowns: Unknowns
    _best: BestFit
    _analysis: ErrorAnalysis

    @property
    def parameters(self) -> dict[str, Any]:
        """The `Estimate` of each free parameter, by its name.

        It holds arrays for a parameter that is fitted at each site. Values that are fitted by label
        or by chain are in a dict, with the chain outermost.
        """
        found: dict[str, Any] = {}
        for (name, gene), members in self._groups().items():
            value: Any = {key.label: self.estimates[str(key)] for key in members}
            if members[0].site is not None:
                value = self._along(members)
            elif members[0].label is None:
                value = value[None]
            found[name] = value if gene is None else {**found.get(name, {}), gene: value}
        return found

    @property
    def model(self) -> Any:
        """The model at the best fit. An undetermined value is one of the many that fit."""
        return self._by_gene(self._unknowns.model(c.gene, self._best.x) for c in self._best.chains)

    @property
    def density_profile(self) -> Any:
        """The theory's density of each site, at the best fit."""
        return self._by_gene(response.density for response in self._best.responses)

    @property
    def measured(self) -> Any:
        """The data as an `Estimate` of each site's density, with the replicates merged.

        Counts are scaled to the mean density. A masked site is NaN, and so are all errors if the
        data have none.
        """
        data = (chain.data for chain in self._best.chains)
        return self._by_gene(Estimate(d.density, d.stated_error) for d in data)

    @property
    def conflicts(self) -> Any:
        """The sites, from 0, whose measurement no rates could explain. The fit leaves them out."""
        return self._by_gene(np.flatnonzero(chain.data.conflicts) for chain in self._best.chains)

    @property
    def units(self) -> list[str]:
        """The names of the rates that were held at 1, since no given rate set the time scale."""
        return [str(self._unknowns.keys[k]) for k in np.flatnonzero(~self._unknowns.moving)]

    @property
    def closure_error(self) -> tuple[int, dict[str, float]] | None:
        """The cluster of about half the size, and how much each of the `estimates` differs there.

        The differences estimate the error of the closure, and are no bound. It is None if there is
        no smaller cluster, or the search gave no result in it.
        """
        if self._best.smaller is None:
            return None
        n, x = self._best.smaller
        pairs = zip(self.estimates.items(), self._unknowns.values(x).tolist(), strict=True)
        return n, {name: abs(other - own.value) for (name, own), other in pairs}

    def table(self) -> dict[str, list[Any]]:
        """The fitted numbers as a table, which `pandas.DataFrame` takes.

        Returns:
            A dict of the columns ``parameter``, ``gene``, ``site``, ``label``, ``value``,
            ``error``, ``closure_error`` and ``undetermined`` (the reason), with a row for each of
            the `estimates`.
        """
        keys, changes = self._unknowns.keys, (self.closure_error or (0, {}))[1]
        return {
            "parameter": [key.name for key in keys],
            "gene": ["" if key.gene is None else str(key.gene) for key in keys],
            "site": [key.site for key in keys],
            "label": [key.label or "" for key in keys],
            "value": [estimate.value for estimate in self.estimates.values()],
            "error": [estimate.error for estimate in self.estimates.values()],
            "closure_error": [changes.get(name, math.nan) for name in self.estimates],
            "undetermined": [self.undetermined.get(name, "") for name in self.estimates],
        }

    def profile_table(self) -> dict[str, np.ndarray]:
        """The measured and the fitted densities as a table, which `pandas.DataFrame` takes.

        Returns:
            A dict of the columns ``gene``, ``site``, ``measured``, ``error``, ``fitted``,
            ``residual`` (measured minus fitted) and ``conflict``, with a row for each site of each
            chain.
        """
        rows = []
        for chain, response in zip(self._best.chains, self._best.responses, strict=True):
            data, sites = chain.data, np.arange(len(response.density))
            gene = np.full(len(sites), "" if chain.gene is None else str(chain.gene))
            error, fitted = data.stated_error, response.density
            residual = data.density - fitted
            rows.append((gene, sites, data.density, error, fitted, residual, data.conflicts))
        names = "gene", "site", "measured", "error", "fitted", "residual", "conflict"
        return dict(zip(names, map(np.hstack, zip(*rows, strict=True)), strict=True))

    def plot(self, ax: "Axes | None" = None, gene: Hashable = None) -> "Axes":
        """Draw the measured and the fitted profile. Masked sites are grey, and conflicts crossed.

        Args:
            ax: the Matplotlib axes to draw on; by default new ones.
            gene: the name of the chain; by default the first.

        Returns:
            The axes.
        """
        from klsmft.studies.fit.profile.plot import draw_profile

        place = self._place(gene)
        return draw_profile(self._best.chains[place], self._best.responses[place].density, ax)

    def plot_rates(
        self, ax: "Axes | None" = None, gene: Hashable = None, name: str | None = None
    ) -> "Axes":
        """Draw the values of a free parameter with their errors. Undetermined ones are grey.

        Args:
            ax: the Matplotlib axes to draw on; by default new ones.
            gene: the chain whose sites are drawn; by default the first.
            name: the parameter; by default the one with the most values.

        Returns:
            The axes.
        """
        from klsmft.studies.fit.profile.plot import draw_values

        own = self._best.chains[self._place(gene)].gene
        keys = [key for key in self._unknowns.keys if key.site is None or key.gene == own]
        names = [key.name for key in keys]
        if (name := name or max(dict.fromkeys(names), key=names.count)) not in names:
            raise unknown_name("free parameter", name, dict.fromkeys(names))
        keys = [key for key in keys if key.name == name]
        return draw_values(keys, self._along(keys), ax)

    def _place(self, gene: Hashable) -> int:
        genes = [chain.gene for chain in self._best.chains]
        if gene is not None and gene not in genes:
            raise unknown_name("chain", gene, map(str, genes))
        return 0 if gene is None else genes.index(gene)

    def _by_gene(self, values: Iterable[Any]) -> Any:
        """A value for each chain as a dict by name, or bare if the one chain has no name."""
        found = dict(zip((chain.gene for chain in self._best.chains), values, strict=True))
        return found.get(None, found)

    def _groups(self) -> dict[tuple[str, Hashable], list[Key]]:
        """The keys, by their parameter and chain."""
        groups: dict[tuple[str, Hashable], list[Key]] = {}
        for key in self._unknowns.keys:
            groups.setdefault((key.name, key.gene), []).append(key)
        return groups

    def _along(self, keys: list[Key]) -> Estimate:
        """The estimates of these keys, as one estimate of arrays."""
        each = [self.estimates[str(key)] for key in keys]
        return Estimate(np.array([e.value for e in each]), np.array([e.error for e in each]))

    def __repr__(self) -> str:
        chains, analysis = self._best.chains, self._analysis
        sites = sum(len(chain.data.density) for chain in chains)
        name = self._unknowns.models[chains[0].gene].name
        head = f"Fit of {name}, n = {max(chain.tables.n for chain in chains)}, to {sites:,} sites"
        lines = [line for members in self._groups().values() for line in self._lines(members)]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"  and {len(lines) - _MOST_LINES:,} more"]
        lines.insert(0, head + f" of {len(chains):,} chains" * (len(chains) > 1))
        lines += [f"{x[0].upper()}{x[1:]}." for x in conflicts_in_words(self._best)[:_MOST_LINES]]
        if self.units:
            lines.append(in_units(self.units) + ".")
        if analysis.freedom:
            lines += verdict(self.chi_squared, analysis.freedom, analysis.scatter, analysis.rows)
        else:
            lines.append(
                "There are as many values as measurements, so the fit does not test the model."
            )
        if analysis.assumed:
            assumed = f"{ASSUMED_ERROR:.0%} of the mean density"
            lines.append(f"The data have no errors: those above are for {assumed}.")
        if self.closure_error and len(self.undetermined) < len(self.estimates):
            n, changes = self.closure_error
            shares = [
                changes[k] / abs(e.value) for k, e in self.estimates.items() if e.value and e.error
            ]
            change = np.sqrt(np.nanmean(np.square(shares or [0])))
            differ = f"at n = {n}, values differ by {change:.1%} rms"
            lines.append(f"The errors leave out the closure's: {differ}.")
        return "\n".join(lines)

    def _lines(self, members: list[Key]) -> list[str]:
        """The printed lines for one group: one for each value, or a summary of those by site."""
        reasons = np.array([self.undetermined.get(str(key), "") for key in members])
        if members[0].site is None:
            first = self._unknowns.keys.index(members[0])
            ends = [
                self._unknowns.values(x)[first] for x in (self._unknowns.low, self._unknowns.high)
            ]
            pairs = zip(map(str, members), reasons.tolist(), strict=True)
            return [
                parameter_line(name, self.estimates[name], why, *ends)
                for name, why in pairs
                if name not in self.units
            ]
        name, known = Key(*members[0][:2]), self._along(members)[reasons == ""]
        lines = [f"  {name} is determined at {len(known.value):,} of {len(members):,} sites"]
        if len(known.value):
            lines[0] += (
                f": from {known.value.min():.3g} to {known.value.max():.3g}, with a median error "
                f"of {100 * np.median(known.error / abs(known.value)):.2g}%"
            )
        return lines + [
            f"    not at {sites_in(reasons == why)}: {why}" for why in sorted(set(reasons) - {""})
        ]


def conflicts_in_words(best: BestFit) -> list[str]:
    """A sentence for each chain that has conflicts."""
    return [
        f"no rates could explain {sites_in(chain.data.conflicts)}"
        + f" of {chain.gene}" * (chain.gene is not None)
        + ", which the fit leaves out"
        for chain in best.chains
        if chain.data.conflicts.any()
    ]


def in_units(units: list[str]) -> str:
    return (
        f"No rate is given, and a profile has no time scale: rates are in units of {listed(units)}"
    )
