"""The equations on a ring of sites round the detector, in JAX.

Let r be the rate of a hop over the detector, which depends on the sites near it. As long as there
is no such hop,

    dP_i(word)/dt = (the other moves) - Cov(r, the word at i),      d ln(survival)/dt = -⟨r⟩.

The covariances come from one pass in each direction along the Markov chain.

The first few sites of the ring keep their steady tables, and stand for the rest of the lattice.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.lattices.cluster import rungs
from klsmft.lattices.lattice import chain_of_sites
from klsmft.lattices.patterns import at_origin
from klsmft.models.chain import forward_bonds
from klsmft.models.dynamics import ROUND_OFF, Dynamics
from klsmft.models.moves import Placement, starting_at
from klsmft.theory.sparse.ring import changes_on_ring
from klsmft.theory.sparse.tables import Tables, allowed_by, summed_over
from klsmft.theory.sparse.terms import factors_from, with_alternatives


@dataclass(frozen=True)
class DetectorRing:
    """A ring of ``length`` sites, with a detector on the bond after the site ``detector``.

    Tables are ``[site, word]``, and rates are ``[site, rule]``.
    """

    dynamics: Dynamics
    n: int
    length: int
    detector: int

    @property
    def fingerprint(self) -> object:
        return self.dynamics, self.n, self.length, self.detector

    @functools.cached_property
    def layout(self) -> Tables:
        return Tables(self.dynamics, self.n, chain_of_sites(self.length))

    @functools.cached_property
    def hops(self) -> list[Placement]:
        """The moves over the detector. The ``rate`` of each is the number of its rule."""
        rules = self.dynamics.rule_by_rule
        return [
            starting_at(rules, (self.detector - bond, 0))[number]
            for number, rule in enumerate(rules.rules)
            for bond in sorted(forward_bonds(rule))
        ]

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The site and the rule of each of the `hops`, as an index into the rates."""
        sites, rules = np.transpose([(hop.origin[0], hop.rate) for hop in self.hops])
        return sites, rules

    @property
    def over_detector(self) -> np.ndarray:
        """``[site, rule]``: whether that move is one of the `hops`."""
        marks = np.zeros((self.length, len(self.dynamics.rules)), bool)
        marks[self.places] = True
        return marks

    def chance_of_hop(self, rates: Array) -> Array:
        """``[site, rule]``: the chance of a hop over the detector, given the rule's pattern.

        It is summed over the rule's alternatives, under parallel update.
        """
        return with_alternatives(self.dynamics, self.over_detector * rates, jnp)

    def mean_rate(self, tables: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """⟨r⟩ alone, for any number of tables ``[..., site, word]``, in NumPy."""
        total = np.zeros(tables.shape[:-2])
        for hop, rate in zip(self.hops, rates[self.places], strict=True):
            sites = [x for (x, _), _ in hop.before]
            near = np.maximum(tables[..., sites[0] : sites[-1] + 1, :], 0)
            allowed = allowed_by(at_origin(hop.before), rungs(self.dynamics.states, 1))
            total += rate * self.layout.probability(near, allowed, np.zeros(1, int), np)[..., 0]
        return total

    def joint_probabilities(self, tables: Array) -> Array:
        """``[site, hop, word]``: P(the hop's pattern, and that word at that site).

        After the hops comes one more entry without a pattern, which is P(word) itself.
        """
        words = self.layout.words
        allowed = np.ones((self.length, len(self.hops) + 1, len(words.letters)), bool)
        for number, hop in enumerate(self.hops):
            for (x, _), state in hop.before:
                allowed[x, number] = words.letters[:, -1] == state
        steps = self.layout.conditionals(jnp.maximum(tables, 0), jnp)[:, None] * allowed

        def forwards(before: Array, step: Array) -> tuple[Array, Array]:
            return (summed_over(before, words.earlier, jnp) * step,) * 2

        def backwards(after: Array, step: Array) -> tuple[Array, Array]:
            return summed_over(after * step, words.later, jnp), after

        first = tables[0] * allowed[0]
        up_to = jnp.vstack([first[None], jax.lax.scan(forwards, first, steps[1:])[1]])
        return up_to * jax.lax.scan(backwards, jnp.ones_like(first), steps, reverse=True)[1]

    def hazard(self, tables: Array, rates: Array) -> tuple[Array, Array]:
        """⟨r⟩, and its covariance with each word at each site."""
        joint = self.joint_probabilities(tables)
        weighted = (joint[:, :-1] * rates[self.places][:, None]).sum(1)
        mean = weighted[0].sum() / joint[0, -1].sum()
        return mean, weighted - mean * joint[:, -1]

    def change(self, tables: Array, rates: Array) -> Array:
        """d(tables)/dt, or their change in one parallel step, at these rates."""
        factors = factors_from(self.dynamics, rates, jnp)
        return changes_on_ring(self.layout, tables, factors, self.length)

    def disagreement(self, tables: Array) -> Array:
        """The change that makes each table agree with the one before, where the two overlap.

        The equations themselves would never damp such a mismatch.
        """
        before = summed_over(jnp.roll(tables, 1, axis=0), self.layout.words.earlier, jnp)
        conditionals = self.layout.conditionals(jnp.maximum(tables, 0), jnp)
        return before * conditionals - tables


def just_after_hop(ring: DetectorRing, tables: Array, rates: Array) -> tuple[Array, Array]:
    """The steady frequency of hops over the detector, and the tables just after such a hop."""
    if ring.dynamics.update == "parallel":
        flux, covariance = ring.hazard(tables, rates)
        tables += covariance / flux
        hopping = ring.chance_of_hop(rates)
        given_a_hop = ring.over_detector * rates / jnp.where(hopping > 0, hopping, 1)
        return flux, tables + ring.change(tables, jnp.where(hopping > 0, given_a_hop, rates))

    # `[site, hop, word]`: how often each hop finds each word, and which word it leaves there.
    words, hops = ring.layout.words, ring.hops
    found = ring.joint_probabilities(tables)[:, :-1] * rates[ring.places][:, None]
    flux = found[0].sum()
    left = np.tile(np.arange(tables.shape[1]), (len(tables), len(hops), 1))
    for number, hop in enumerate(hops):
        new = {x: state for (x, _), state in hop.changes}
        for site in {x + k for x in new for k in range(ring.n)}:
            first = site - ring.n + 1
            changed = (tuple(new.get(x, s) for x, s in enumerate(w, first)) for w in words.place)
            left[site, number] = [words.place.get(word, 0) for word in changed]
    sites = np.arange(len(tables))[:, None, None]
    return flux, jnp.zeros_like(tables).at[sites, left].add(found / flux)


def while_waiting(ring: DetectorRing, tables: Array, rates: Array) -> Array:
    """d(tables)/dt, or their change in one parallel step, given that there is no hop.

    It is flattened, and ⟨r⟩ is appended.
    """
    hazard, covariance = ring.hazard(tables, rates)
    others = jnp.where(ring.over_detector, 0, rates)
    if ring.dynamics.update == "parallel":
        without_hop = -covariance / jnp.where(hazard < 1, 1 - hazard, jnp.inf)
        staying = 1 - ring.chance_of_hop(rates)
        others /= jnp.where(staying > ROUND_OFF, staying, 1)  # the alternatives to a hop gain
        change = without_hop + ring.change(tables + without_hop, others)
        change += ring.disagreement(tables + change)
    else:
        change = ring.change(tables, others) - covariance
        change += rates.max() * ring.disagreement(tables)
    return jnp.append(change * (np.c_[: ring.length] >= ring.dynamics.reach[0]), hazard)
