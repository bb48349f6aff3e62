"""The head of the equations: the model's rules, and what the names of a crystal's sites mean."""

from klsmft.hierarchy.printing.blocks import Block
from klsmft.lattices.cell import in_brackets
from klsmft.lattices.patterns import site_letter
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model
from klsmft.models.text.written import in_words

_MOST_LISTED = 24


def rules_of(model: Model) -> list[Block]:
    """The paragraph that states a user's own rules as they were written, unless there are many."""
    if type(model) is not Model or len(model.rules) > _MOST_LISTED:
        return []
    rate = "probability" if model.update == "parallel" else "rate"
    listed = (f"{text} with the {rate} {in_words(spec)}" for text, spec in model.rules.items())
    symmetry = f" Their images are added by the symmetry {model.symmetry}." * bool(model.symmetry)
    return [Block(f"The rules are: {'; '.join(listed)}.{symmetry}", [])]


def legend(dynamics: Dynamics) -> list[Block]:
    """The paragraph that explains a crystal's sites. A grid needs none: its patterns are drawn."""
    lattice = dynamics.lattice
    if not lattice.crystal:
        return []
    sites = (f"{site_letter(k)} at {in_brackets(x)}" for k, x in enumerate(lattice.positions))
    text = (
        f"The cell has the vectors {', '.join(map(in_brackets, lattice.vectors))}, and the sites "
        f"{', '.join(sites)}. The digits after a site's letter give its cell, in those vectors."
    )
    if any(rule.condition for rule in dynamics.rules):
        text += " The number of occupied neighbours of site x, apart from site y, is n(x|y)."
        text += " Of those in state 2, say, it is n2(x|y)." * (dynamics.states > 2)
    return [Block(text, [])]
