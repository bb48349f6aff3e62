"""`fit_profile`: its arguments, and the steps from them to the result."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from klsmft.analysis.problems.sparse.layout import bytes_to_solve, chain_tables
from klsmft.analysis.problems.sparse.problem import chain_caveats
from klsmft.errors import InputError, PhysicsWarning, naming, unknown_name, warn
from klsmft.memory import require_memory
from klsmft.models.model import Model, dynamics_of
from klsmft.models.rates.expressions import clean_name
from klsmft.models.values import shape_of_points
from klsmft.progress import shows_progress
from klsmft.studies.fit.arguments import Bounds, names_to_fit
from klsmft.studies.fit.profile.conflicts import peak_at_entrance, without_impossible
from klsmft.studies.fit.profile.data import measured
from klsmft.studies.fit.profile.errors import analyse_errors
from klsmft.studies.fit.profile.result import ProfileFit, conflicts_in_words, in_units
from klsmft.studies.fit.profile.search import search
from klsmft.studies.fit.profile.unknowns import unknowns_of
from klsmft.studies.fit.uncertainty import estimates_of
from klsmft.studies.tables.messages import listed

_AT_ENTRANCE = (
    "the peak at {} blocks the entrance, and so sets the scale of all rates. If it may be an "
    "artefact, mask it"
)


@shows_progress("fitting")
def fit_profile(
    model: Model | Mapping[Any, Model],
    n: int,
    densities: Any = None,
    *,
    free: str | Iterable[str] | None = None,
    error: Any = None,
    counts: Any = None,
    mean_density: Any = None,
    mean_density_error: Any = None,
    mask: Any = None,
    labels: Mapping[str, Any] | None = None,
    per_gene: str | Iterable[str] = (),
    size: Any = None,
    bounds: Bounds | None = None,
    progress: Callable[[float], None] | None = None,
) -> ProfileFit:
    """Fit the parameters of an open chain to the density along it, in the n-cluster theory.

    It maximises the likelihood, which is Gaussian for densities and Poisson's for counts. A weak
    prior keeps undetermined values finite, and sites that no rates could explain are left out. The
    errors come from the Fisher information, and leave out the error of the closure.

    For several chains, give the data as dicts by the chains' names. The model, the errors, the
    mask, the size and a parameter's labels may then be such dicts too. Anything else holds for all
    chains.

    Args:
        model: an open chain that particles enter and leave. The value of a free parameter is a
            first guess.
        n: the number of sites of the cluster. Twice the particles' width is a good start.
        densities: particles per site, ``[site]`` or ``[replicate, site]``, with NaN where there is
            no measurement. A single number is taken as the mean density.
        free: the names of the parameters to fit; by default those without a value. A parameter is
            fitted at each site if it is a `PerSite`, or has no value and is not just a rate of an
            end.
        error: the standard errors of the densities. By default they follow from the scatter of the
            replicates, or else from the residuals, or else are taken as 1% of the mean.
        counts: reads, in place of densities, and of the same shape. They need ``mean_density``.
            They are taken to be Poisson distributed, unless replicates scatter more.
        mean_density: the mean over the sites that are not masked. It sets the scale of counts, or
            is the only measurement.
        mean_density_error: its standard error. By default the mean of counts is taken as exact.
        mask: the sites to leave out, as their numbers from 0, or as a flag for every site that is
            True or 1 at those.
        labels: ``{"q": codons}`` gives sites with the same label the same value, on all chains.
        per_gene: the free parameters for which each chain has values of its own.
        size: the number of sites, for a mean density alone.
        bounds: ``{name: (low, high)}`` for free parameters.
        progress: a function that is called with the fraction done.

    Returns:
        A `ProfileFit`, with the values, their errors and the fitted profile.

    Raises:
        InputError: for data that cannot be used, or a profile that is impossible as a whole.
        TooLargeError: if more than 3,000 values are free, or the fit needs too much memory.
        ConvergenceError: if the theory cannot be solved at the first guesses.

    Warns:
        PhysicsWarning: if a value is undetermined, a site is left out, a peak blocks the entrance,
            no given rate sets the time scale, or the search does not settle.

    Example:
        >>> from klsmft import TASEP, PerSite, solve
        >>> density = solve(TASEP(q=PerSite([1, 0.5, 2]), alpha=0.3), 2).density_profile
        >>> result = fit_profile(TASEP(alpha=0.3), 2, density, error=0.001)
        >>> print(result.parameters["q"].value.round(2))
        [1.  0.5 2. ]
    """
    given = {
        "densities": densities,
        "error": error,
        "counts": counts,
        "mean": mean_density,
        "mean_error": mean_density_error,
        "mask": mask,
    }
    named = (list(x) for x in (densities, counts, mean_density) if isinstance(x, Mapping))
    if not (genes := next(named, [None])):
        raise InputError("the dict of profiles is empty")
    models, data, layouts = {}, {}, {}
    for gene in genes:
        with naming(gene):
            own = models[gene] = _open_model(_for_gene(gene, model))
            free = names = names_to_fit(own, free)
            sites = own.size if size is None else _for_gene(gene, size)
            data[gene] = measured(**{k: _for_gene(gene, v) for k, v in given.items()}, size=sites)
            layouts[gene] = chain_tables(own, n, len(data[gene].density))
            data[gene] = without_impossible(data[gene], own.width)
    if len({each.has_errors for each in data.values()}) > 1:
        raise InputError("some chains have errors or replicates and some none: give all errors")
    lengths = {gene: len(each.density) for gene, each in data.items()}
    unknowns = unknowns_of(
        models, lengths, names, *_sharing(labels, per_gene, genes, names), bounds or {}
    )
    if not unknowns.moving.any():
        raise InputError(f"a profile does not depend on {listed(names)}: it is the time scale")
    needed = sum(map(bytes_to_solve, layouts.values()))
    # The dense Jacobian and covariance, with their copies.
    needed += 48.0 * len(unknowns.keys) * (sum(lengths.values()) + len(unknowns.keys))
    require_memory(needed, "this fit", "take a smaller cluster, or fewer chains at once")

    best = search(unknowns, data, layouts, progress or (lambda done: None))
    analysis = analyse_errors(unknowns, best)
    derivatives, keys = unknowns.derivatives(best.x), list(map(str, unknowns.keys))
    covariance = analysis.covariance * np.outer(derivatives, derivatives)
    reasons = {keys[place]: why for place, why in analysis.reasons.items()}
    estimates, covariance = estimates_of(keys, unknowns.values(best.x), covariance, reasons)
    result = ProfileFit(
        estimates=estimates,
        undetermined=reasons,
        covariance=covariance,
        chi_squared=analysis.chi_squared,
        degrees_of_freedom=analysis.freedom,
        _unknowns=unknowns,
        _best=best,
        _analysis=analysis,
    )
    for conflict in conflicts_in_words(best):
        warn(conflict, PhysicsWarning)
    for chain in best.chains:
        if (site := peak_at_entrance(chain.data, chain.tables.dynamics.width)) is not None:
            where = f"site {site}" + f" of {chain.gene}" * (chain.gene is not None)
            warn(_AT_ENTRANCE.format(where), PhysicsWarning)
    if result.units:
        warn(in_units(result.units), PhysicsWarning)
    for caveat in chain_caveats(np.array([response.caveat for response in best.responses])):
        warn(caveat)
    return result


def _for_gene(gene: Hashable, given: Any) -> Any:
    """An argument's value for one chain: its entry if it is a dict, or else all of it."""
    if not isinstance(given, Mapping):
        return given
    if gene not in given:
        raise InputError(
            "an argument is a dict by chain, so the data must be such a dict too"
            if gene is None
            else f"it is not among the chains {listed(given)}"
        )
    return given[gene]


def _open_model(model: Model) -> Model:
    """The model, if it is one open chain that does not conserve its particles."""
    if not (dynamics_of(model).open and dynamics_of(model).on_chain) or model.conserved:
        raise InputError(
            "fit_profile needs an open chain that particles enter and leave, such as "
            f"TASEP(alpha=0.15), got {model!r}"
        )
    for name, value in model.parameters.items():
        if shape_of_points(value):
            raise InputError(f"{name} must be one number, or a PerSite of one for each site")
    return model


def _sharing(
    labels: Any, per_gene: str | Iterable[str], genes: list[Any], free: tuple[str, ...]
) -> tuple[dict[str, dict[Hashable, Any]], list[str]]:
    """The labels by parameter and chain, and the parameters that no two chains share."""
    if not isinstance(labels, Mapping | None):
        raise InputError('labels must name their parameter, as in labels={"q": codons}')
    by_gene = {
        clean_name(k): {gene: _for_gene(gene, v) for gene in genes}
        for k, v in (labels or {}).items()
    }
    separate = list(map(clean_name, per_gene.split(",") if isinstance(per_gene, str) else per_gene))
    for name in (*by_gene, *separate):
        if name not in free:
            raise unknown_name("free parameter", name, free)
    return by_gene, separate
