"""The derivatives of the steady density profile along many changes of the rates at once.

The rate of one site acts on the density of the whole chain, so with a rate for each site the matrix
∂ρ/∂r is full. Its inverse is nearly banded: rᵢ is the flux, over the chance that a particle on site
i is free to hop, and the densities nearby fix that chance. So a site and its own rate can change
roles. The change z of ln ρᵢ is then prescribed, and that of rᵢ follows. Sites that lie far apart
are moved in the same solve, so that the cost is linear in the length.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from klsmft.solvers.sparse import factors
from klsmft.theory.sparse.equations import System
from klsmft.theory.sparse.point import Caveat, ChainSolution
from klsmft.theory.sparse.root import TINY, ImplicitStep, Root

_BATCH = 16
"""The number of changes that are solved for at once. More would only take memory."""
_CLUSTERS_APART, _LEAST_APART = 4, 40
"""How far apart the sites of one solve lie at first. It grows until the check is passed."""
_TOLERATED, _NEGLIGIBLE = 0.03, 1e-5
"""The error that this check allows, and the largest entry that is dropped, as shares of a row."""


class Response(NamedTuple):
    """The profile ``[site]``, the unknowns behind it, and its derivatives along directions z."""

    density: np.ndarray
    unknowns: np.ndarray
    slopes: sparse.csr_array
    """``[site, direction]``."""
    basis: sparse.csr_array
    """``[change, direction]``: how much of each change of the rates a direction stands for."""
    apart: int = 0
    """How far apart the sites of one solve had to lie."""
    caveat: Caveat = Caveat.NONE


def steady_response(
    equations: System,
    solution: ChainSolution,
    rates: np.ndarray,
    changes: sparse.csc_array,
    sites: np.ndarray,
    apart: int,
) -> Response:
    """The `Response` of a steady state. The other arguments are as for `NewtonStep`."""
    unknowns, caveat = solution.result[: equations.size], Caveat(int(solution.result[-1]))
    if isinstance(solution.solver, Root):
        step = NewtonStep(equations, np.maximum(unknowns, 1e-250), rates, changes, sites)
        return step.response(apart)._replace(caveat=caveat)
    columns = (np.pad(column.toarray(), (0, equations.size)) for column in changes.T)
    slopes = equations.density @ np.transpose([solution.push(x)[: equations.size] for x in columns])
    basis = sparse.eye_array(len(sites), format="csr")
    return Response(
        equations.density @ unknowns, unknowns, sparse.csr_array(slopes), basis, 0, caveat
    )


class NewtonStep:
    """δP = -J⁻¹ (f + (∂f/∂r) δr): a step towards the root, during which the rates change too.

    ``changes`` is ``[factor, change]``. ``sites[change]`` is the site with which it changes roles,
    or -1; in that case its direction z is the change itself.
    """

    def __init__(
        self,
        equations: System,
        unknowns: np.ndarray,
        rates: np.ndarray,
        changes: sparse.csc_array,
        sites: np.ndarray,
    ) -> None:
        unit, self._equations, self._sites = equations.unit_of(rates), equations, sites
        step = ImplicitStep(equations, unknowns, np.maximum(rates / unit, TINY))
        forcing = sparse.diags_array(step.row_scale) @ step.values.slopes.by_factor @ changes / unit
        self._unknowns, self._density, self._own = (
            unknowns,
            equations.density @ unknowns,
            sites >= 0,
        )
        own, count = sites[self._own], int(self._own.sum())
        to_density = equations.density @ sparse.diags_array(unknowns)
        prescribed = sparse.diags_array(1 / self._density[own]) @ to_density[own]
        matrix = [[step.matrix, -forcing.tocsc()[:, self._own]], [prescribed, None]]
        self._lu = factors(sparse.block_array(matrix, format="csc"))
        chosen = sparse.eye_array(len(sites), format="csr")[self._own]
        self._right = sparse.vstack([forcing * ~self._own, chosen], format="csc")
        """``[row, direction]``: the right side for a unit step in each direction."""
        self._residual = np.pad(step.residual, (0, count))
        follows = sparse.csr_array(
            (np.ones(count), (own, range(count))), (len(self._density), count)
        )
        self._reading = sparse.hstack([to_density * (follows.sum(1) == 0)[:, None], follows], "csr")
        """``[site, row]``: what follows there, which is the change of its rate or else of ρ."""

    def taken(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """δP / P, δρ and the amount of each change, in the step with this z."""
        found = self._lu.solve(self._residual + self._right @ z)
        (relative, followed), amounts = np.split(found, [len(self._unknowns)]), z.copy()
        amounts[self._own] = followed
        return relative, self._equations.density @ (relative * self._unknowns), amounts

    def response(self, apart: int = 0, check: bool = True) -> Response:
        """The derivatives in z. ``apart`` is that of a similar `Response`.

        Away from a steady state, distant sites feel each other a little through the residual f.
        That does not matter for a step, and so the ``check`` may be left out.
        """
        sites, own, length = self._sites, self._own, len(self._density)
        apart = max(apart, _CLUSTERS_APART * self._equations.tables.n, _LEAST_APART)
        while (follows := self._probed(apart, check)) is None:
            apart += apart // 2
        pairs = sites[own], np.flatnonzero(own)
        paired = sparse.csr_array((np.ones(own.sum()), pairs), (length, len(sites)))
        slopes = follows * (paired.sum(1) == 0)[:, None] + paired * self._density[:, None]
        basis = paired.T @ follows + sparse.diags_array(1.0 * ~own)
        return Response(self._density, self._unknowns, slopes.tocsr(), basis.tocsr(), apart)

    def _probed(self, apart: int, check: bool) -> sparse.csr_array | None:
        """``[site, direction]`` of what follows; None if sites so far apart still feel each other.

        The first sites set the flux, and so act everywhere. Each has a solve of its own.
        """
        sites, dynamics, length = self._sites, self._equations.tables.dynamics, len(self._density)
        alone = sites < (length if length < 1.3 * apart else dynamics.width + dynamics.reach[0])
        _, probe = np.unique(
            np.where(alone, -1 - np.arange(len(sites)), sites % apart), False, True
        )
        together = sparse.csc_array((np.ones(len(sites)), (range(len(sites)), probe)))
        found = self._followed(together)
        near = sites[~alone, None] + np.arange(apart) - apart // 2
        near_to = np.broadcast_to(np.flatnonzero(~alone)[:, None], near.shape)
        inside = (near >= 0) & (near < length)
        rows = np.append(np.tile(np.arange(length), alone.sum()), near[inside])
        columns = np.append(np.repeat(np.flatnonzero(alone), length), near_to[inside])
        values, scale = found[rows, probe[columns]], abs(found).max(1)
        kept = ~(abs(values) <= _NEGLIGIBLE * scale[rows] * self._own[columns])
        follows = sparse.csr_array(
            (values[kept], (rows[kept], columns[kept])), (length, len(sites))
        )
        if alone.all() or not check:
            return follows
        trials = np.c_[np.cos(sites**2), np.cos(np.pi * sites / length)] * ~alone[:, None]
        error = abs(self._followed(sparse.csc_array(trials)) - follows @ trials).max(1)
        return None if (error > _TOLERATED * scale).any() else follows

    def _followed(self, directions: Any) -> np.ndarray:
        right = (self._right @ directions).tocsc()
        batches = (right[:, k : k + _BATCH].toarray("F") for k in range(0, right.shape[1], _BATCH))
        return np.hstack([self._reading @ self._lu.solve(batch) for batch in batches])
