"""What the paper says about the flux on a ring against temperature: Figures 3 and 4."""

from klsmft.studies.paper.evidence import (
    CLOSE,
    LOOKS_RIGHT,
    ROUND_OFF,
    Ruling,
    agreement,
    claim,
    every,
    listed,
    measured,
    positive,
    shown,
)
from klsmft.studies.paper.figures import Sweeps
from klsmft.studies.paper.sweeps import STRONG

_WEAK = [1, 2, 3]


def _peaks_in_between(sweeps: Sweeps, name: str, *signs: int) -> Ruling:
    """Whether, in weak fields and for these J, the flux peaks between the lowest and highest T."""
    flux = sweeps[name].flux.sel(J=list(signs), E=_WEAK)
    simulated = measured(sweeps[f"{name}-simulated"]).sel(J=list(signs), E=_WEAK)
    # The coldest runs may not have settled, so the rise is taken from the theory.
    rises = (flux.max("T") > flux.isel(T=0) + ROUND_OFF).all()
    falls = positive(simulated.peak("T") - simulated.sel(T=flux["T"].values[-1]))
    best = flux.idxmax("T")
    return every(rises, falls), " ".join(
        f"Under {'attraction' if J > 0 else 'repulsion'} the temperature of the largest flux is "
        f"{listed(best.sel(J=J))}."
        for J in signs
    )


def _pair_against_heat(sweeps: Sweeps, name: str) -> Ruling:
    return agreement(sweeps[name].flux, measured(sweeps[f"{name}-simulated"]), "T", CLOSE)


_PEAKS = "At E = 1, 2 and 3 the theory rises from T = 0, and the simulation falls towards T = 10."


@claim(3, "In a weak field, heating first raises the flux and then lowers it.", _PEAKS)
def peak_at_half_filling(sweeps: Sweeps) -> Ruling:
    return _peaks_in_between(sweeps, "half", 1, -1)


@claim(3, "The 2-cluster theory follows the temperature very well at c = ½.", LOOKS_RIGHT)
def pair_at_half_filling(sweeps: Sweeps) -> Ruling:
    return _pair_against_heat(sweeps, "half")


@claim(
    3,
    "At T = 0 and below E = 4|J| nothing flows under attraction, and under repulsion nothing flows "
    "at half filling. The flux jumps at E = 4|J|, and above it is the TASEP's.",
    "The 2-cluster theory gives this at E = 3.99, 4 and 4.01.",
)
def depinning(sweeps: Sweeps) -> Ruling:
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
def no_flux_when_hot(sweeps: Sweeps) -> Ruling:
    flux = abs(sweeps["infinite-heat"].flux).max()
    return bool(flux < ROUND_OFF), f"The largest flux at any J, E and c is {shown(flux, '.1g')}."


@claim(4, "At c = ¼ under attraction, heating first raises the flux and then lowers it.", _PEAKS)
def peak_under_attraction(sweeps: Sweeps) -> Ruling:
    return _peaks_in_between(sweeps, "quarter", 1)


@claim(
    4,
    "At c = ¼ under repulsion, heating first raises the flux and then lowers it. (The paper names "
    "no density or sign for this.)",
    _PEAKS,
)
def peak_under_repulsion(sweeps: Sweeps) -> Ruling:
    return _peaks_in_between(sweeps, "quarter", -1)


@claim(4, "The 2-cluster theory follows the temperature very well at c = ¼.", LOOKS_RIGHT)
def pair_at_quarter_filling(sweeps: Sweeps) -> Ruling:
    return _pair_against_heat(sweeps, "quarter")
