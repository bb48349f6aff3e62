"""What the names of a crystal's sites mean, for the head of its equations."""

from klsmft.hierarchy.printing.blocks import Block
from klsmft.lattices.cell import in_brackets
from klsmft.lattices.patterns import site_letter
from klsmft.models.dynamics import Dynamics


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
