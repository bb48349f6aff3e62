"""Claims on the gaps between particles (Figures 5, 6 and 10) and on time headways (Figure 13)."""

from klsmft.studies.paper.evidence import (
    ALIKE,
    CLOSE,
    LOOKS_RIGHT,
    ROUND_OFF,
    Ruling,
    WithMargin,
    agreement,
    claim,
    every,
    listed,
    measured,
    positive,
    shown,
)
from klsmft.studies.paper.figures import Sweeps
from klsmft.studies.paper.sweeps import GAP_DENSITIES, STRONG


def _gaps(sweeps: Sweeps, name: str) -> WithMargin:
    return measured(sweeps[f"{name}-simulated"], "gap_distribution")


@claim(
    5,
    "In a weak field the likeliest gap is 0 under attraction, and 1 under repulsion.",
    "So it is in the 2-cluster theory at E = 1, 2 and 3.",
)
def likeliest_gap(sweeps: Sweeps) -> Ruling:
    gaps = sweeps["gaps"].gap_distribution.sel(density=0.5, E=[1, 2, 3])
    mode = gaps.idxmax("gap")
    return every((mode.sel(J=1) == 0).all(), (mode.sel(J=-1) == 1).all()), (
        f"Under attraction a gap of 0 has the probability {listed(gaps.sel(J=1, gap=0))}. "
        f"Under repulsion a gap of 1 has {listed(gaps.sel(J=-1, gap=1))}."
    )


@claim(
    5,
    "In a very strong field the gaps are those of the TASEP, whatever the sign of J.",
    f"At E = 100 the simulation is within {ALIKE:.0%} of the peak of the TASEP's distribution.",
)
def strong_field_gaps(sweeps: Sweeps) -> Ruling:
    tasep = sweeps["tasep"].gap_distribution.sel(density=0.5)
    return agreement(tasep, _gaps(sweeps, "gaps-field").sel(E=STRONG), "gap", ALIKE)


@claim(5, "The 2-cluster theory describes the gaps in every field.", LOOKS_RIGHT)
def pair_gaps_by_field(sweeps: Sweeps) -> Ruling:
    theory = sweeps["gaps"].gap_distribution.sel(density=0.5)
    return agreement(theory, _gaps(sweeps, "gaps-field"), "gap", CLOSE)


@claim(
    6,
    "The denser the gas, the more often a particle has no gap ahead.",
    "In the simulation that probability rises with the density, for both signs of J.",
)
def congestion(sweeps: Sweeps) -> Ruling:
    touching = _gaps(sweeps, "gaps-density").sel(gap=0)
    low, middle, high = (touching.sel(density=c) for c in GAP_DENSITIES)
    return every(positive(middle - low), positive(high - middle)), (
        f"It is {listed(touching.value.sel(J=1))} under attraction, and "
        f"{listed(touching.value.sel(J=-1))} under repulsion."
    )


@claim(6, "The 2-cluster theory describes the gaps at every density.", LOOKS_RIGHT)
def pair_gaps_by_density(sweeps: Sweeps) -> Ruling:
    theory = sweeps["gaps"].gap_distribution.sel(E=4, density=GAP_DENSITIES)
    return agreement(theory, _gaps(sweeps, "gaps-density"), "gap", CLOSE)


@claim(
    10,
    "The undriven repulsive gas at T = 4J / ln p has the same gaps as Nagel-Schreckenberg traffic, "
    "at every density.",
    "The 2-cluster theories of the two models, each derived from its own rules, are the same.",
)
def traffic_is_an_antiferromagnet(sweeps: Sweeps) -> Ruling:
    gas, traffic = sweeps["traffic-kls"].gap_distribution, sweeps["traffic"].gap_distribution
    difference = abs(gas.values - traffic.values).max()
    return bool(difference < ROUND_OFF), (
        f"They differ by at most {shown(difference, '.0e')}, over {gas['density'].size} densities "
        "and three values of p."
    )


@claim(
    10,
    "Without a field the 2-cluster theory is exact.",
    f"The simulated gaps are within {ALIKE:.0%} of its peak.",
)
def exact_in_equilibrium(sweeps: Sweeps) -> Ruling:
    theory = sweeps["traffic-kls"].gap_distribution.sel(density=0.5)
    return agreement(theory, _gaps(sweeps, "traffic-kls"), "gap", ALIKE)


@claim(
    10,
    "Unlike the repulsive gas, this traffic always flows best at half filling.",
    "Its 2-cluster flux peaks there for each p.",
)
def traffic_has_no_dip(sweeps: Sweeps) -> Ruling:
    best = sweeps["traffic"].flux.idxmax("density")
    return bool((best == 0.5).all()), f"The peak lies at c = {listed(best)}."


@claim(
    13,
    "Beyond the paper, which leaves time headways out as too hard: the 4-cluster describes them.",
    LOOKS_RIGHT,
)
def time_headways(sweeps: Sweeps) -> Ruling:
    simulated = measured(sweeps["headways-simulated"], "headway_distribution")
    return agreement(sweeps["headways"].headway_distribution.sel(n=4), simulated, "headway", CLOSE)
