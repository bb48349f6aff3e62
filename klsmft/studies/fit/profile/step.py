"""The change of the rates in one step of `joint_newton`.

Take one Newton step on the closed equations, along the directions z of a `Response`. It changes the
coordinates by g + Gz, and the misfit from r to r + d + Jz. The terms g and d come from the residual
of the equations, and vanish in a steady state. The change of the coordinates is split into two
parts, g + Gz = u + v:

    u alone would minimise |d + Jz|² + λ²|u|²,  the rates that make the profile stationary;
    v then minimises |r + d + Jz|² + the prior, a limited step towards the data.

The equations are linear in a rate w, so u is applied as w → w (1 + u). A density is nearly linear
in 1 / w, so v is applied as w → w / (1 - v).
"""

from typing import Any

import numpy as np
from scipy import sparse

from klsmft.solvers.least_squares import bounded_least_squares
from klsmft.studies.fit.profile.prior import Prior
from klsmft.studies.fit.profile.problem import MeasuredChain, basis_of
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.theory.sparse.density import NewtonStep, Response

_RIDGE = 1e-4
"""λ. With a larger one and few reads, u would rather close the entrance than speed up the hops."""


def coordinate_change(u: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    """The change of the coordinates that u stands for: ln(1 + u) for a rate, within limits."""
    return np.where(unknowns.is_rate, np.log(np.clip(1 + u, 0.2, 20)), np.clip(u, -1, 1))


def rate_step(
    chains: list[MeasuredChain],
    steps: list[NewtonStep],
    responses: list[Response],
    unknowns: Unknowns,
    prior: Prior,
    x: np.ndarray,
    warm: bool,
    radius: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """z, u and v; and the fall in χ² that they predict, divided by χ² per row if that exceeds 1.

    ``radius`` limits v for each coordinate. After a ``warm`` start, u is 0.
    """
    g, emptiness, moving, parts = 0 * x, 0 * x, unknowns.moving, []
    for chain, step, response in zip(chains, steps, responses, strict=True):
        rows = chain.rows(response.density, pearson=True)
        _, drift, g[chain.columns] = step.taken(np.zeros(len(chain.columns)))
        own = chain.own_sites
        emptiness[chain.columns] = (own >= 0) * chain.data.typical / response.density[own]
        slopes = rows.by_density @ response.slopes @ chain.embedding
        parts.append((rows.values, rows.by_density @ drift, slopes, rows.by_depth[:, None]))
    misfits, drifts, jacobians, by_depths = zip(*parts, strict=True)
    misfit, drift, whole_basis = np.hstack(misfits), np.hstack(drifts), basis_of(chains, responses)
    jacobian, basis = sparse.vstack(jacobians, "csr")[:, moving], whole_basis[:, moving]
    depths = sparse.block_diag(by_depths, "csr")[:, [each.any() for each in by_depths]]
    low, high, u = unknowns.low - x, unknowns.high - x, 0 * x

    def solved(blocks: list[list[Any]], residual: np.ndarray, bounded: Any, *limits: Any) -> Any:
        """Minimise |residual + blocks · step|²; give the step's part z, and the new residual."""
        matrix, count = sparse.block_array(blocks, format="csr"), bounded.shape[1]
        bounded = bounded @ sparse.eye_array(count, matrix.shape[1])
        step = bounded_least_squares(matrix, -residual, bounded.tocsr(), *limits)
        return step[:count], residual + matrix @ step

    # If all values are shared, u stays 0: it would lead to rates of 0, which keep any profile.
    if not warm and any(chain.by_site for chain in chains):
        blocks, unbounded = [[jacobian, depths], [_RIDGE * basis, None]], np.inf + x
        z, _ = solved(blocks, np.append(drift, _RIDGE * g), basis, -unbounded, unbounded)
        u = np.clip(g + basis @ z, low, high)
    change = coordinate_change(u, unknowns)
    values, by_direction, by_mean = prior.banded(x + change, basis, g - u)
    # A site can slow down much if it is nearly empty, or if its particles mostly wait for others.
    slower = np.clip(np.maximum(abs(whole_basis.diagonal()), emptiness) / 4, 1, 5)
    least, most = np.clip(low - change, -radius * slower, 0), np.clip(high - change, 0, radius)
    blocks = [[jacobian, depths, None], [by_direction, None, by_mean]]
    z = np.zeros(len(x))
    z[moving], after = solved(
        blocks, np.append(misfit + drift, values), basis, least + u - g, most + u - g
    )
    v = np.clip(g + whole_basis @ z - u, least, most)
    before = misfit @ misfit + np.sum(prior.misfit(x + change) ** 2)
    return z, u, v, float(abs(before - after @ after) / max(1, after @ after / len(misfit)))
