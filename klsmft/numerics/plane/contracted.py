"""A closure in the plane whose windows have too many states to list.

For each move, sum rate × W(s) / Z over the window. Every term holds one factor for each position
of the cluster, so the derivative of that sum by the factor's log, at one state of the cluster, is
how often the move finds the cluster there in that state. One backward pass thus gives all flows
between the cluster's states. Newton's steps are found without the Jacobian, by GMRES.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.plane.windows import PlaneClosure
from klsmft.errors import TooLargeError
from klsmft.hierarchy.placements import transitions
from klsmft.models.mixing import mixes
from klsmft.models.patterns import sites_of
from klsmft.numerics.core.lowering import Terms
from klsmft.numerics.core.network import log_balances
from klsmft.numerics.core.theory import Linearised, Point
from klsmft.numerics.linear.elimination import factorised
from klsmft.numerics.linear.krylov import Linear, solve_iteratively
from klsmft.numerics.plane.network import PlaneNetwork
from klsmft.numerics.plane.sums import Contraction, Scope, Sum, cheapest
from klsmft.numerics.plane.windows import BYTES_PER_PRODUCT, check_work

_MAX_PRODUCTS_IN_TIME = 30_000_000
_ARNOLDI_STEPS = 16

_RAREST = 1e-14
"""Rarer species are solved at this density, as the sums are not in logarithms and would underflow.

The unknowns are relative to the random filling, so they change by about as little.
"""


class _Layout(NamedTuple):
    """The values that are summed: a copy of its window's factors for each move, then the rates."""

    contraction: Contraction
    copied: np.ndarray
    rates: np.ndarray
    """``[state of a move's sites, rate]``."""
    slot: np.ndarray
    source: np.ndarray
    target: np.ndarray
    """Each flow: the value that it is the derivative by, and the states that it goes between."""


class ContractedPlane(PlaneNetwork):
    """Has the unknowns and the constraints of a `Network`, but a balance for each pattern."""

    def __init__(self, closure: PlaneClosure) -> None:
        super().__init__(closure)
        self._products = check_work(self._sums, self.states, f"the {self.cluster}-cluster")
        if not mixes(self.dynamics):
            self.check_evolvable()

    @property
    def working_bytes(self) -> float:
        return BYTES_PER_PRODUCT * self._products + 100.0 * self.size**2

    def check_evolvable(self) -> None:
        """A step in time needs the whole Jacobian: one contraction for each of the states."""
        if (work := self._products * self.size) > _MAX_PRODUCTS_IN_TIME:
            raise TooLargeError(
                f"a step in time takes {work:.2g} products for the {self.cluster}-cluster, and the "
                f"limit is {_MAX_PRODUCTS_IN_TIME:.0g} for time evolution, and for the steady "
                "state of rules that can get stuck or do not conserve every species"
            )

    def change(self, log_table: Array, log_rates: Array) -> Array:
        self.check_evolvable()
        gain, loss = self._gain_and_loss(self._flows(log_table, log_rates, noisy=True))
        return gain - loss

    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        log_table, filling = self._floored(unknowns, point)
        constraints, _ = log_balances(self._constraints, Terms(log_table), filling)
        excess, _ = self._excess(log_table, point.log_rates)
        return self._together(constraints, excess)

    def linearise(self, unknowns: Array, point: Point) -> Linearised:
        residual, imbalance, jacobian, precondition, regular = self._response(unknowns, point)
        solve = functools.partial(solve_iteratively, jacobian, precondition=precondition)
        return Linearised(residual, imbalance, solve, regular)

    def growth(self, unknowns: Array, point: Point) -> Array:
        """Only its sign. Alone the cluster always relaxes, so a root repels where the surroundings
        turn a response round."""
        _, _, jacobian, precondition, _ = self._response(unknowns, point)
        lowest = _lowest_eigenvalue(lambda x: precondition(jacobian(x)), self.size)
        return jnp.where(lowest > 0, -1.0, 1.0)

    def _response(
        self, unknowns: Array, point: Point
    ) -> tuple[Array, Array, Linear, Linear, Array]:
        """Residual, imbalance and Jacobian; a rough inverse of that, and whether it is regular."""
        log_table, filling = self._floored(unknowns, point)
        constraints, (by_table, _) = log_balances(self._constraints, Terms(log_table), filling)
        excess, respond, flows = jax.linearize(
            lambda x: self._excess(x, point.log_rates), log_table, has_aux=True
        )

        def jacobian(step: Array) -> Array:
            return jnp.concatenate([by_table @ step, jnp.dot(self._free, respond(step))])

        # The rough inverse holds the cluster's surroundings fixed: a plain master equation.
        inflow = jnp.zeros((self.size,) * 2).at[self._layout.target, self._layout.source].add(flows)
        alone = inflow / inflow.sum(1, keepdims=True) - jnp.eye(self.size)
        rough = jax.lax.stop_gradient(jnp.vstack([by_table, jnp.dot(self._free, alone)]))
        return *self._together(constraints, excess), jacobian, *factorised(rough)

    def _floored(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        filling = point.filling + jax.lax.stop_gradient(jnp.maximum(_RAREST - point.filling, 0))
        return self.log_table(unknowns, filling), filling

    def _together(self, constraints: Array, excess: Array) -> tuple[Array, Array]:
        """gain - loss lies in the span of `_free`, and has the sign of log(gain / loss).

        So if the log has no part in that span, they are orthogonal, and both vanish.
        """
        residual = jnp.concatenate([constraints, jnp.dot(self._free, excess)])
        return residual, abs(jnp.concatenate([constraints, excess])).max()

    @functools.cached_property
    def _free(self) -> np.ndarray:
        """Orthonormal rows that span the changes which keep the constraints."""
        constraints = self._constraints[:, : self.size]
        return np.linalg.qr(constraints.T, mode="complete")[0].T[len(constraints) :]

    def _excess(self, log_table: Array, log_rates: Array) -> tuple[Array, Array]:
        flows = self._flows(log_table, log_rates)
        gain, loss = self._gain_and_loss(flows)
        return jnp.log(gain) - jnp.log(loss), flows

    def _gain_and_loss(self, flows: Array) -> tuple[Array, Array]:
        layout, nothing = self._layout, jnp.zeros(self.size)
        return nothing.at[layout.target].add(flows), nothing.at[layout.source].add(flows)

    def _flows(self, log_table: Array, log_rates: Array, noisy: bool = False) -> Array:
        layout, moves = self._layout, self.closure.moves
        factors = self._regions.factors(log_table, noisy)[layout.copied]
        values = jnp.concatenate([factors, jnp.dot(layout.rates, jnp.exp(log_rates))])
        totals, pull_back = jax.vjp(layout.contraction, values)
        norms = totals[len(moves) + np.array([self.windows.index(move.window) for move in moves])]
        (slopes,) = pull_back(jnp.pad(1 / norms, (0, len(self.windows))))
        return (values * slopes)[layout.slot]

    @functools.cached_property
    def _sums(self) -> list[Sum]:
        """The sum of each move, and then Z of each window. Cheap: no state is listed."""
        moves, start = self.closure.moves, 0
        scopes = []
        for window in [*(move.window for move in moves), *self.windows]:
            scopes.append(self._regions.scopes(window, start))
            start += sum(self.states ** len(scope.sites) for scope in scopes[-1])
        sums = []
        for move, own in zip(moves, scopes, strict=False):
            rate = Scope(sites_of(move.rules[0].before), start)
            sums.append(cheapest(own, move.bare.before, extra=rate))
            start += self.states ** len(rate.sites)
        return sums + [cheapest(own) for own in scopes[len(moves) :]]

    @functools.cached_property
    def _layout(self) -> _Layout:
        moves, states, dynamics = self.closure.moves, self.states, self.dynamics
        sizes = [sum(states ** len(f[0][0]) for f in window.factors) for window in self.windows]
        own = dict(
            zip(self.windows, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False)
        )
        copied = [own[window] for window in [*(move.window for move in moves), *self.windows]]
        rates, flows, start = [], [], 0
        for move, values in zip(moves, copied, strict=False):
            firing = transitions(move.rules, sites_of(move.rules[0].before), states)
            rates.append(np.zeros((states ** len(firing.sites), len(dynamics.rates))))
            np.add.at(rates[-1], (firing.before, firing.rate), 1)
            for sites, first in self._regions.scopes(move.window, start):
                touched = not set(sites).isdisjoint(sites_of(move.bare.after))
                if touched and (offset := self._start(sites)) is not None:
                    _, _, old, new, _ = transitions([move.bare], sites, states)
                    flows.append([first + old, offset + old, offset + new])
            start += len(values)
        contraction = Contraction(self._sums, states)
        return _Layout(contraction, np.concatenate(copied), np.vstack(rates), *np.hstack(flows))


def _lowest_eigenvalue(apply: Linear, size: int) -> Array:
    """The least real part, by Arnoldi's method.

    Most eigenvalues are close to 1, so that the few far from it are found in a few steps.
    """
    steps = min(_ARNOLDI_STEPS, size)

    def extend(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, small = state
        new = jax.lax.stop_gradient(apply(basis[k]))
        column = basis @ new
        new -= column @ basis
        new -= (basis @ new) @ basis
        length = jnp.linalg.norm(new)
        open_ = length > 1e-9  # or the basis is complete, and the rest stays the unit matrix
        column = column.at[k + 1].set(length * open_).at[k].add(~basis[k].any())
        return basis.at[k + 1].set(jnp.where(open_, new / length, 0)), small.at[k].set(column)

    start = np.zeros((steps + 1, size))
    start[0] = np.random.default_rng(0).normal(size=size)
    state = (start / np.linalg.norm(start), jnp.zeros((steps, steps + 1)))
    _, small = jax.lax.fori_loop(0, steps, extend, state)
    return jnp.linalg.eigvals(small[:, :steps]).real.min()
