"""What the paper says about the flux on a ring, in Figures 1 to 4."""

import xarray as xr

from klsmft.studies.paper.evidence import (
    ALIKE,
    CLOSE,
    ROUND_OFF,
    Measured,
    Outcome,
    agreement,
    below,
    claim,
    coverage,
    dip_depth,
    every,
    largest,
    listed,
    measured,
    measured_dip,
    opposite,
    positive,
    positive_where_resolved,
    settled,
    shown,
)
from klsmft.studies.paper.figures import Sweeps
from klsmft.studies.paper.protocol import FULL
from klsmft.studies.paper.sweeps import STRONG

_WEAK = [1, 2, 3]
_MODERATE = [*_WEAK, 4]
_AGREES = f"It misses the simulation by less than {CLOSE:.0%} of each curve's peak"


def _by_density(sweeps: Sweeps, n: int) -> tuple[xr.DataArray, Measured]:
    return sweeps["density"].flux.sel(n=n, drop=True), measured(sweeps["density-simulated"])


@claim(
    1,
    "The 1-cluster theory cannot tell attraction from repulsion, although the gas can.",
    "The theory is the same for J = ±1, and the simulations differ.",
)
def blind_to_the_sign(sweeps: Sweeps) -> Outcome:
    theory, simulated = _by_density(sweeps, 1)
    gap = abs(theory.sel(J=1) - theory.sel(J=-1)).max()
    real = abs(simulated.sel(J=1) - simulated.sel(J=-1))
    return every(gap < ROUND_OFF, positive_where_resolved(real)), (
        f"The two signs differ by at most {shown(gap, '.0e')} in the theory, and by up to "
        f"{largest(real.value)} in the simulation."
    )


@claim(
    1,
    "The 1-cluster theory gets better as the field grows.",
    "Its largest miss, as a share of its peak, falls from E = 1 to 4, and again to 100.",
)
def better_in_strong_fields(sweeps: Sweeps) -> Outcome:
    theory, simulated = _by_density(sweeps, 1)
    miss = (abs(simulated - theory) / theory.max("density")).peak("J", "density")
    steps = (
        positive(miss.sel(E=weak) - miss.sel(E=strong)) for weak, strong in ((1, 4), (4, STRONG))
    )
    return every(*steps), f"It is {listed(miss.value, '.1%')}. {coverage(simulated)}"


@claim(
    1,
    "In a very strong field the gas is the TASEP, whatever the sign of J.",
    f"At E = 100 the simulation is within {ALIKE:.0%} of the TASEP's peak flux.",
)
def strong_field_is_tasep(sweeps: Sweeps) -> Outcome:
    simulated = measured(sweeps["density-simulated"]).sel(E=STRONG)
    return agreement(sweeps["tasep"].flux, simulated, "density", ALIKE)


@claim(
    2,
    "Under repulsion the flux has a minimum at half filling, which a strong field turns into a "
    "maximum. The 2-cluster theory shows this, and the 1-cluster theory does not.",
    "The simulation and n = 2 dip at E = 1, 2 and 3 and not at E = 100; n = 1 never dips.",
)
def dip_under_repulsion(sweeps: Sweeps) -> Outcome:
    site, pair = (dip_depth(_by_density(sweeps, n)[0].sel(J=-1)) for n in (1, 2))
    real = measured_dip(measured(sweeps["density-simulated"]).sel(J=-1))
    in_theory = (pair.sel(E=_WEAK) > 0).all() and pair.sel(E=STRONG) < 0 and (site < 0).all()
    verdict = every(in_theory, positive(real.sel(E=_WEAK)), below(real.sel(E=STRONG), 0))
    return verdict, (
        f"The dip's depth is {listed(real.value.clip(0))} in the simulation; "
        f"{listed(pair.clip(0))} for n = 2; and at most {shown(site.clip(0).max())} for n = 1."
    )


@claim(
    2,
    "Repulsion gives a larger flux than attraction.",
    "So it does wherever the simulation resolves a difference, for E from 1 to 4.",
)
def repulsion_flows_better(sweeps: Sweeps) -> Outcome:
    simulated = measured(sweeps["density-simulated"]).sel(E=_MODERATE)
    excess = simulated.sel(J=-1) - simulated.sel(J=1)
    return positive_where_resolved(excess), (
        f"The excess runs from {shown(excess.value.min())} to {largest(excess.value)}. "
        f"{coverage(excess)}"
    )


@claim(
    2,
    "The flux is symmetric about half filling.",
    f"The simulation at c and at 1 − c differs by less than {CLOSE:.0%} of the peak, and the "
    "theory not at all.",
)
def particle_hole_symmetry(sweeps: Sweeps) -> Outcome:
    def mirrored(values: xr.DataArray) -> xr.DataArray:
        return values.assign_coords(density=values["density"].values[::-1])

    theory, simulated = _by_density(sweeps, 2)
    lopsided = abs(theory - mirrored(theory)).max()
    image = Measured(mirrored(simulated.value), mirrored(simulated.margin))
    real = abs(simulated - image) / theory.max("density")
    return every(lopsided < ROUND_OFF, below(real, CLOSE)), (
        f"The largest difference is {shown(lopsided, '.0e')} in the theory, and "
        f"{largest(real.value, '.2%')} in the simulation. {coverage(real)}"
    )


def _away_from_half_filling(sweeps: Sweeps, J: int) -> Outcome:
    theory, simulated = _by_density(sweeps, 2)
    outer = [c for c in simulated.value["density"].values if not 0.4 <= c <= 0.6]
    return agreement(theory.sel(J=J), simulated.sel(J=J, density=outer), "density", CLOSE)


@claim(
    2,
    "Under repulsion the 2-cluster theory is quantitatively good, except close to half filling.",
    f"{_AGREES}, for c below 0.4 and above 0.6.",
)
def pair_under_repulsion(sweeps: Sweeps) -> Outcome:
    return _away_from_half_filling(sweeps, -1)


@claim(
    2,
    "Under attraction the 2-cluster theory is quantitatively good, except close to half filling.",
    f"{_AGREES}, for c below 0.4 and above 0.6.",
)
def pair_under_attraction(sweeps: Sweeps) -> Outcome:
    return _away_from_half_filling(sweeps, 1)


@claim(
    2,
    "The 2-cluster flux is not exact, but its error is of order 0.001.",
    "The simulation resolves a miss, and none reaches 0.01.",
)
def pair_to_a_thousandth(sweeps: Sweeps) -> Outcome:
    theory, simulated = _by_density(sweeps, 2)
    miss = abs(simulated - theory)
    verdict = every(positive_where_resolved(miss), below(miss, 0.01))
    return verdict, f"The largest miss is {largest(miss.value, '.2g')}. {coverage(miss)}"


@claim(
    2,
    "Without interactions the gas is a TASEP at any field.",
    "At J = 0 nothing hops against the field. The theory is exact there.",
)
def free_gas_is_tasep(sweeps: Sweeps) -> Outcome:
    free = sweeps["free"].sel(density=0.5)
    share = free.reverse_flux / free.forward_flux
    return bool((share < ROUND_OFF).all()), (
        f"Hops against the field are up to {largest(share, '.0%')} as frequent as those along it."
    )


@claim(
    2,
    f"About {FULL.warmup:,} sweeps bring the simulation to its steady state.",
    "No point still drifts after a warm-up that is at least so long.",
)
def warm_up_is_enough(sweeps: Sweeps) -> Outcome:
    simulation = sweeps["density-simulated"]
    doubtful, warmup = ~settled(simulation), simulation.attrs["warmup"]
    informative = warmup >= FULL.warmup if doubtful.any() else warmup <= FULL.warmup
    return opposite(bool(doubtful.any()) if informative else None), (
        f"After {warmup:,} sweeps, {int(doubtful.sum())} of {doubtful.size} points had not "
        f"settled: {listed(doubtful.sum(['E', 'density']), '.0f')}."
    )


def _peaks_in_between(sweeps: Sweeps, name: str) -> Outcome:
    flux = sweeps[name].flux.sel(E=_WEAK)
    simulated = measured(sweeps[f"{name}-simulated"]).sel(E=_WEAK)
    # The coldest runs may not have settled, so the rise is taken from the theory.
    rises = (flux.max("T") > flux.isel(T=0) + ROUND_OFF).all()
    falls = positive(simulated.peak("T") - simulated.sel(T=flux["T"].values[-1]))
    best = flux.idxmax("T")
    return every(rises, falls), (
        f"The peak lies at T = {listed(best.sel(J=1))} under attraction, and at "
        f"T = {listed(best.sel(J=-1))} under repulsion."
    )


def _pair_against_heat(sweeps: Sweeps, name: str) -> Outcome:
    return agreement(sweeps[name].flux, measured(sweeps[f"{name}-simulated"]), "T", CLOSE)


_PEAKS = "At E = 1, 2 and 3 the theory rises from T = 0, and the simulation falls towards T = 10."


@claim(3, "In a weak field, heating first raises the flux and then lowers it.", _PEAKS)
def peak_at_half_filling(sweeps: Sweeps) -> Outcome:
    return _peaks_in_between(sweeps, "half")


@claim(3, "The 2-cluster theory follows the temperature very well at c = ½.", f"{_AGREES}.")
def pair_at_half_filling(sweeps: Sweeps) -> Outcome:
    return _pair_against_heat(sweeps, "half")


@claim(
    3,
    "At T = 0 and below E = 4|J| nothing flows under attraction, and under repulsion nothing flows "
    "at half filling. The flux jumps at E = 4|J|, and above it is the TASEP's.",
    "The 2-cluster theory gives this at E = 3.99, 4 and 4.01.",
)
def depinning(sweeps: Sweeps) -> Outcome:
    flux = sweeps["zero-heat"].flux
    weak, half = flux.sel(E=[1, 3.99]), flux.sel(density=0.5, E=[3.99, 4, 4.01])
    pinned = max(weak.sel(J=1).max(), weak.sel(J=-1, density=0.5).max())
    free = abs(flux.sel(E=[4.01, STRONG]) - sweeps["tasep"].flux).max()
    jumps = (half.diff("E") > ROUND_OFF).all()
    return every(pinned < ROUND_OFF, free < ROUND_OFF, jumps), (
        f"At c = ½ the flux is {listed(half.sel(J=1))} under attraction, and "
        f"{listed(half.sel(J=-1))} under repulsion. Above 4|J| it is within {shown(free, '.0e')} "
        "of the TASEP's at every density."
    )


@claim(3, "At infinite temperature there is no net flux.", "The 2-cluster theory gives none.")
def no_flux_when_hot(sweeps: Sweeps) -> Outcome:
    flux = abs(sweeps["infinite-heat"].flux).max()
    return bool(flux < ROUND_OFF), f"The largest flux at any J, E and c is {shown(flux, '.1g')}."


@claim(4, "At c = ¼ too, heating first raises the flux and then lowers it.", _PEAKS)
def peak_at_quarter_filling(sweeps: Sweeps) -> Outcome:
    return _peaks_in_between(sweeps, "quarter")


@claim(4, "The 2-cluster theory follows the temperature very well at c = ¼.", f"{_AGREES}.")
def pair_at_quarter_filling(sweeps: Sweeps) -> Outcome:
    return _pair_against_heat(sweeps, "quarter")
