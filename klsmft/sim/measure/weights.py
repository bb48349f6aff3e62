"""From a weighted sum of the rules' frequencies to a weighted sum of the engine's tallies.

A rule fires with the frequency rate × P(its pattern). A tally counts the places at which the
patterns of some rules occur, so its weight is that of those rules times their rate.
"""

import numpy as np

from klsmft.sim.plan import Plan


def rule_rates(plan: Plan) -> np.ndarray:
    """``[point, class, rule]``: the rates. On a uniform lattice one class stands for all."""
    if plan.lattice.uneven:
        return plan.site_rates[:, : plan.lattice.classes]
    return plan.rates[:, None, list(plan.dynamics.rate_index)]


def by_position(plan: Plan, weights: np.ndarray) -> np.ndarray:
    """Give ``weights[class, rule]`` the same classes as `rule_rates`.

    A crystal needs just one row, since each of its rules acts on a single class of site.
    """
    if plan.lattice.uneven:
        return weights
    own = [plan.lattice.place(rule.changes[0][0]) for rule in plan.dynamics.rules]
    return weights[own, np.arange(len(own))][None]


def tally_weights(plan: Plan, weights: np.ndarray) -> tuple[np.ndarray, bool]:
    """The weights ``[point, tally, class]``, and whether the tallies cover all rules that count.

    A tally covers its rules if they all have the same ``weights[class, rule]``. A rule that needs
    nothing but a particle on its site is covered by the tally of that species, unless there is a
    `Schedule`.
    """
    counted, rules, lattice = plan.counted, plan.dynamics.rules, plan.lattice
    weights = by_position(plan, weights)
    each, uncovered = rule_rates(plan) * weights * lattice.site_classes, np.array(weights.any(0))
    found = np.zeros((len(each), len(counted) + plan.model.species, len(weights)))
    for tally, members in enumerate(map(list, counted)):
        if not np.ptp(weights[:, members], axis=1).any():
            found[:, tally], uncovered[members] = each[..., members[0]], False
    for k in () if plan.timelines else np.flatnonzero(uncovered):
        alone = len(rules[k].sites) == len(lattice.cell) == 1 and not rules[k].condition
        if alone and (species := rules[k].before[0]):
            found[:, len(counted) + species - 1] += each[..., k]
            uncovered[k] = False
    return found, not uncovered.any()
