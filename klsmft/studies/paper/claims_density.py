"""What the paper says about the flux on a ring against density: Figures 1 and 2."""

import xarray as xr

from klsmft.studies.paper.evidence import (
    ALIKE,
    CLOSE,
    LOOKS_RIGHT,
    ROUND_OFF,
    Ruling,
    WithMargin,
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
    more_under_repulsion,
    positive,
    positive_where_resolved,
    shown,
)
from klsmft.studies.paper.figures import Sweeps
from klsmft.studies.paper.protocol import FULL
from klsmft.studies.paper.settling import SHORTER, UNSETTLED, settled
from klsmft.studies.paper.sweeps import STRONG

_WEAK = [1, 2, 3]
_MODERATE = [*_WEAK, 4]
_IS_RIGHT = (
    f"For c below 0.4 and above 0.6 it misses by less than {CLOSE:.0%} of each curve's own peak."
)


def _by_density(sweeps: Sweeps, n: int) -> tuple[xr.DataArray, WithMargin]:
    return sweeps["density"].flux.sel(n=n, drop=True), measured(sweeps["density-simulated"])


@claim(
    1,
    "The 1-cluster theory cannot tell attraction from repulsion, although the gas can.",
    "The theory is the same for J = ±1, and the simulations differ.",
)
def blind_to_the_sign(sweeps: Sweeps) -> Ruling:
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
def better_in_strong_fields(sweeps: Sweeps) -> Ruling:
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
def strong_field_is_tasep(sweeps: Sweeps) -> Ruling:
    simulated = measured(sweeps["density-simulated"]).sel(E=STRONG)
    return agreement(sweeps["tasep"].flux, simulated, "density", ALIKE)


@claim(
    2,
    "Under repulsion the flux has a minimum at half filling, which a strong field turns into a "
    "maximum. The 2-cluster theory shows this, and the 1-cluster theory does not.",
    "The simulation and n = 2 dip at E = 1, 2 and 3 and not at E = 100; n = 1 never dips.",
)
def dip_under_repulsion(sweeps: Sweeps) -> Ruling:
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
def repulsion_flows_better(sweeps: Sweeps) -> Ruling:
    return more_under_repulsion(measured(sweeps["density-simulated"]).sel(E=_MODERATE))


@claim(
    2,
    "The flux is symmetric about half filling.",
    f"The simulation at c and at 1 − c differs by less than {ALIKE:.0%} of the peak, and the "
    "theory not at all.",
)
def particle_hole_symmetry(sweeps: Sweeps) -> Ruling:
    def mirrored(values: xr.DataArray) -> xr.DataArray:
        return values.assign_coords(density=values["density"].values[::-1])

    theory, simulated = _by_density(sweeps, 2)
    lopsided = abs(theory - mirrored(theory)).max()
    image = WithMargin(mirrored(simulated.value), mirrored(simulated.margin))
    real = abs(simulated - image) / theory.max()
    return every(lopsided < ROUND_OFF, below(real, ALIKE)), (
        f"The largest difference is {shown(lopsided, '.0e')} in the theory, and "
        f"{largest(real.value, '.2%')} in the simulation. {coverage(real)}"
    )


def _away_from_half_filling(sweeps: Sweeps, J: int) -> Ruling:
    theory, simulated = _by_density(sweeps, 2)
    outer = [c for c in simulated.value["density"].values if not 0.4 <= c <= 0.6]
    miss = (abs(simulated - theory) / theory.max("density")).sel(J=J, density=outer)
    worst = listed(miss.value.max("density"), ".1%")
    return below(miss, CLOSE), f"The largest miss is {worst}. {coverage(miss)}"


@claim(
    2,
    "Under repulsion the 2-cluster theory is quantitatively good, except close to half filling.",
    _IS_RIGHT,
)
def pair_under_repulsion(sweeps: Sweeps) -> Ruling:
    return _away_from_half_filling(sweeps, -1)


@claim(
    2,
    "Under attraction the 2-cluster theory is quantitatively good, except close to half filling.",
    _IS_RIGHT,
)
def pair_under_attraction(sweeps: Sweeps) -> Ruling:
    return _away_from_half_filling(sweeps, 1)


@claim(2, "In the figure, the 2-cluster theory follows the simulation very well.", LOOKS_RIGHT)
def pair_by_density(sweeps: Sweeps) -> Ruling:
    return agreement(*_by_density(sweeps, 2), "density", CLOSE)


@claim(
    2,
    "The 2-cluster flux is not exact, but its error is of order 0.001.",
    "The simulation resolves a miss, and none reaches 0.01.",
)
def pair_to_a_thousandth(sweeps: Sweeps) -> Ruling:
    theory, simulated = _by_density(sweeps, 2)
    miss = abs(simulated - theory)
    verdict = every(positive_where_resolved(miss), below(miss, 0.01))
    return verdict, f"The largest miss is {largest(miss.value, '.2g')}. {coverage(miss)}"


@claim(
    2,
    "Without interactions the gas is a TASEP at any field.",
    "At J = 0 nothing hops against the field. The theory is exact there.",
)
def free_gas_is_tasep(sweeps: Sweeps) -> Ruling:
    free = sweeps["free"].sel(density=0.5)
    share = free.reverse_flux / free.forward_flux
    return bool((share < ROUND_OFF).all()), (
        f"Hops against the field are up to {largest(share, '.0%')} as frequent as those along it."
    )


@claim(
    2,
    f"About {FULL.ring.warmup:,} sweeps bring the simulation to its steady state.",
    "After so long a warm-up no point drifts, or differs from a run with a longer one.",
)
def warm_up_is_enough(sweeps: Sweeps) -> Ruling:
    simulation = sweeps["density-simulated"]
    doubtful, warmup = ~settled(simulation), simulation.attrs["warmup"]
    # Where a run and its control differ, it is the control that is shown to be too short.
    by_control = simulation.simulation_status == UNSETTLED
    too_short = xr.where(by_control, warmup / SHORTER, warmup).where(doubtful, 0).max()
    enough = not doubtful.any() and warmup <= FULL.ring.warmup
    counts = listed(doubtful.sum(["E", "density"]), ".0f")
    return (False if too_short >= FULL.ring.warmup else enough or None), (
        f"With a warm-up of {warmup:,} sweeps, and a control with {warmup / SHORTER:,.0f}, "
        f"{int(doubtful.sum())} of {doubtful.size} points had not settled: {counts}."
    )
