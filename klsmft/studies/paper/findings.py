"""The claims that go with a figure, each with its verdict."""

from dataclasses import dataclass

from klsmft.studies.paper import claims_clusters, claims_density, claims_gaps, claims_heat
from klsmft.studies.paper.evidence import Claim, Verdict
from klsmft.studies.paper.figures import Figure, Sweeps
from klsmft.studies.sweep.results import FAILED

CLAIMS = [
    each
    for module in (claims_density, claims_heat, claims_gaps, claims_clusters)
    for each in vars(module).values()
    if isinstance(each, Claim)
]

WORDS = {True: "holds", False: "does not hold", None: "undecided"}


@dataclass(frozen=True, eq=False)
class Finding:
    """A claim, with the verdict of this calculation and the numbers behind it."""

    claim: Claim
    verdict: Verdict
    numbers: str


def findings_of(figure: Figure, sweeps: Sweeps) -> list[Finding]:
    """Judge a figure's claims, by its own sweeps alone."""
    own = {name: sweeps[name] for name in figure.needs}
    claims = [each for each in CLAIMS if each.figure == figure.number]
    if failed := failed_points(own):
        reason = f"Not judged, since {failed} of this figure's points could not be calculated."
        return [Finding(each, None, reason) for each in claims]
    return [Finding(each, *each.judge(own)) for each in claims]


def failed_points(sweeps: Sweeps) -> int:
    """How many points have no answer, in theory or simulation."""
    return sum(
        int((sweep[name] == FAILED).sum())
        for sweep in sweeps.values()
        for name in ("status", "simulation_status")
        if name in sweep
    )
