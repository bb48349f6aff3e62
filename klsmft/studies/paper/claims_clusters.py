"""What the paper says about larger clusters and the square lattice: Figures 7 to 9, 11 and 12."""

import xarray as xr

from klsmft.estimate import Estimate
from klsmft.studies.paper.evidence import (
    ALIKE,
    CLOSE,
    ROUND_OFF,
    Ruling,
    Verdict,
    WithMargin,
    agreement,
    below,
    claim,
    coverage,
    dip_depth,
    every,
    infinite_cluster,
    largest,
    listed,
    measured,
    measured_dip,
    more_under_repulsion,
    opposite,
    positive,
    positive_where_resolved,
    shown,
)
from klsmft.studies.paper.figures import Sweeps
from klsmft.studies.paper.settling import settled
from klsmft.studies.paper.sweeps import T_C

_PANELS_OF_SEVEN = {"four-density": "density", "four-heat": "T"}


def _in_both_panels(rulings: list[Ruling]) -> Ruling:
    verdicts, texts = zip(*rulings, strict=True)
    return every(*verdicts), " ".join(f"({k}) {text}" for k, text in zip("ab", texts, strict=True))


def _closer(better: xr.DataArray, worse: xr.DataArray, simulated: WithMargin) -> Verdict:
    """Whether ``better`` is nearer to the simulation than ``worse``, wherever that is resolved."""
    gain = abs(simulated - worse).value - abs(simulated - better).value
    return positive_where_resolved(WithMargin(gain, 2 * simulated.margin))


@claim(
    7,
    "The 4-cluster theory improves on the 2-cluster one, but only very little.",
    f"It is the closer one wherever the simulation can tell, and the two differ by less than "
    f"{CLOSE:.0%} of the peak.",
)
def four_improves_a_little(sweeps: Sweeps) -> Ruling:
    rulings: list[Ruling] = []
    for name in _PANELS_OF_SEVEN:
        flux, simulated = sweeps[name].flux, measured(sweeps[f"{name}-simulated"])
        two, four = flux.sel(n=2), flux.sel(n=4)
        step = abs(two - four) / four.max()
        misses = abs(simulated - flux).value.max(simulated.value.dims)
        text = f"They differ by up to {largest(step, '.1%')}, and miss by {listed(misses, '.2g')}."
        rulings.append((every(_closer(four, two, simulated), step.max() < CLOSE), text))
    return _in_both_panels(rulings)


@claim(
    7,
    "In this figure the 4-cluster theory can hardly be told from the simulation.",
    f"It misses by less than {ALIKE:.0%} of the peak.",
)
def four_looks_exact(sweeps: Sweeps) -> Ruling:
    return _in_both_panels(
        [
            agreement(sweeps[name].flux.sel(n=4), measured(sweeps[f"{name}-simulated"]), x, ALIKE)
            for name, x in _PANELS_OF_SEVEN.items()
        ]
    )


@claim(
    7,
    "The 4-cluster theory breaks the symmetry between forward and backward, and the 2-cluster "
    "theory cannot.",
    "At c = ½ in panel (a), P(1100) and P(0011) differ for n = 4 only.",
)
def forward_and_backward(sweeps: Sweeps) -> Ruling:
    both = sweeps["four-density"].probability.sel(density=0.5)
    forward, backward = both.sel(pattern="1100"), both.sel(pattern="0011")
    differ = abs(forward - backward) > ROUND_OFF
    return every(differ.sel(n=4), not differ.sel(n=2)), (
        f"P(1100) is {listed(forward, '.5f')}, and P(0011) is {listed(backward, '.5f')}."
    )


def _plane(sweeps: Sweeps, name: str, J: int) -> tuple[xr.DataArray, xr.DataArray, WithMargin]:
    """The flux on the square lattice for n = 1, for n = 2 and in the simulation."""
    flux = sweeps[name].flux.sel(J=J)
    return flux.sel(n="1"), flux.sel(n="2"), measured(sweeps[f"{name}-simulated"]).sel(J=J)


def _span(theory: xr.DataArray, simulated: WithMargin) -> str:
    """The range of the theory's relative deviation from the simulation, in words."""
    excess = theory / simulated.value - 1
    return f"{shown(excess.min(), '+.1%')} to {shown(excess.max(), '+.1%')}"


@claim(
    8,
    "On the square lattice too, repulsion gives a larger flux than attraction.",
    "So it does wherever the simulation resolves a difference.",
)
def repulsion_flows_better(sweeps: Sweeps) -> Ruling:
    return more_under_repulsion(measured(sweeps["plane-field-simulated"]))


@claim(
    8,
    "Under attraction both theories give too large a flux, and the 2-cluster one is the closer.",
    "So it is wherever the simulation resolves a difference.",
)
def both_overestimate(sweeps: Sweeps) -> Ruling:
    site, pair, simulated = _plane(sweeps, "plane-field", 1)
    above = (positive_where_resolved(-(simulated - theory)) for theory in (site, pair))
    return every(*above, _closer(pair, site, simulated)), (
        f"n = 1 is off by {_span(site, simulated)}, and n = 2 by {_span(pair, simulated)}. "
        f"{coverage(simulated)}"
    )


@claim(
    8,
    "Under repulsion the 1-cluster flux is too small, and the 2-cluster flux too large.",
    "So it is wherever the simulation resolves a difference.",
)
def theories_bracket(sweeps: Sweeps) -> Ruling:
    site, pair, simulated = _plane(sweeps, "plane-field", -1)
    sides = map(positive_where_resolved, (simulated - site, -(simulated - pair)))
    return every(*sides), (
        f"n = 1 is off by {_span(site, simulated)}, and n = 2 by {_span(pair, simulated)}. "
        f"{coverage(simulated)}"
    )


def _by_ratio(depth: xr.DataArray) -> str:
    """The depth of the dip at each T / Tc(0), in words. A peak counts as a depth of 0."""
    return listed(depth.assign_coords(T=depth["T"].values / T_C).rename(T="T/Tc(0)").clip(0), ".2g")


@claim(
    9,
    "Under repulsion the flux dips at half filling, and the 2-cluster theory misses that.",
    "At both temperatures the simulation dips and the theory does not.",
)
def pair_misses_the_dip(sweeps: Sweeps) -> Ruling:
    _, pair, simulated = _plane(sweeps, "plane-heat", -1)
    real = measured_dip(simulated)
    return every(positive(real), (dip_depth(pair) < 0).all()), (
        f"The dip's depth is {_by_ratio(real.value)} in the simulation, and "
        f"{_by_ratio(dip_depth(pair))} in the theory, which is off by {_span(pair, simulated)}."
    )


def _error_of_four(sweeps: Sweeps) -> WithMargin:
    """The relative deviation of the 4-cluster flux from the limit n → ∞.

    The error of that limit is already a bound, and so is the margin as it stands.
    """
    four, limit = sweeps["convergence"].flux.sel(n=4), infinite_cluster(sweeps["convergence"]).flux
    return abs(WithMargin(four - limit.value, four.copy(data=limit.error))) / four.copy(
        data=limit.value
    )


@claim(
    11,
    "The 4-cluster theory might be exact. (The paper leaves this open.)",
    "Its flux equals that of the infinite cluster, within the error of the extrapolation.",
)
def four_is_exact(sweeps: Sweeps) -> Ruling:
    point = {"J": -1, "E": 3}
    theory, simulated = sweeps["convergence"].sel(point), sweeps["convergence-simulated"].sel(point)
    found = Estimate(simulated.simulated_flux.item(), simulated.simulated_flux_error.item())
    return opposite(positive_where_resolved(_error_of_four(sweeps))), (
        f"At J = −1, E = 3 the flux is {theory.flux.sel(n=4).item():.6f} for n = 4, "
        f"{theory.flux.values[-1]:.6f} for n = {theory['n'].values[-1]} and "
        f"{infinite_cluster(theory).flux} for n → ∞. The simulation gives {found}"
        f"{'' if settled(simulated) else ', and had not settled'}; its ring of L sites differs "
        "from the infinite line by a term of order 1/L."
    )


@claim(
    11,
    "In general the 4-cluster flux can hardly be told from the true one.",
    f"At these four points it is within {ALIKE:.0%} of the flux of the infinite cluster.",
)
def four_is_nearly_exact(sweeps: Sweeps) -> Ruling:
    error = _error_of_four(sweeps)
    return below(error, ALIKE), (
        f"It is off by {listed(error.value.sel(J=1), '.1%')} under attraction, and by "
        f"{listed(error.value.sel(J=-1), '.1%')} under repulsion."
    )


@claim(
    12,
    "Rectangular clusters show the dip that pairs miss. (This is no claim of the paper's.)",
    "2×2 and 3×2 dip at both temperatures, and are closer than pairs wherever the simulation can "
    "tell.",
)
def rectangles_get_the_dip(sweeps: Sweeps) -> Ruling:
    _, pair, simulated = _plane(sweeps, "plane-heat", -1)
    square, oblong = (sweeps["dip"].flux.sel(n=n) for n in ("2x2", "3x2"))
    dips = (dip_depth(sweeps["dip"].flux) > 0).all()
    return every(dips, *(_closer(each, pair, simulated) for each in (square, oblong))), (
        f"The dip's depth is {_by_ratio(dip_depth(square))} for 2×2, "
        f"{_by_ratio(dip_depth(oblong))} for 3×2, and {_by_ratio(measured_dip(simulated).value)} "
        f"in the simulation. Pairs are off by {_span(pair, simulated)}, 2×2 by "
        f"{_span(square, simulated)}, and 3×2 by {_span(oblong, simulated)}."
    )
