"""A closure whose windows have too many states to list.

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

from klsmft.closures.windows import Move, WindowClosure
from klsmft.errors import TooLargeError
from klsmft.lattices.patterns import sites_of
from klsmft.models.moves import transitions
from klsmft.solvers.elimination import SMALLEST_PIVOT, factorised
from klsmft.solvers.krylov import Linear, solve_iteratively
from klsmft.solvers.logspace import NEVER, is_never, log_of, log_segment_sums, log_sums
from klsmft.solvers.newton import Linearised, Point, Step
from klsmft.theory.dense.contraction import Contraction, Scope, Sum, cheapest
from klsmft.theory.dense.lowering import Terms
from klsmft.theory.dense.network import log_balances
from klsmft.theory.dense.regions import BYTES_PER_PRODUCT, check_work
from klsmft.theory.dense.windows import WindowNetwork

_MAX_PRODUCTS_IN_TIME = 30_000_000
_ARNOLDI_STEPS = 16

_RAREST = 1e-14
"""Rarer species are solved at this density, as the sums are not in logarithms and would underflow.

The unknowns are relative to the random filling, so they change by about as little.
"""


class _Layout(NamedTuple):
    """The array of values that the contraction sums over, and the flows that are read from it.

    The values are a copy of its window's factors for each move, the factors of each window for its
    Z, and then the rates.
    """

    contraction: Contraction
    copied: np.ndarray
    """The index in `Regions.factors` of each value that is a factor."""
    rates: np.ndarray
    """``[state of a move's sites, rate]``: how often that rate acts in that state."""
    move: np.ndarray
    slot: np.ndarray
    source: np.ndarray
    target: np.ndarray
    """The last four arrays list the flows. Each has its move, the value whose derivative gives it,
    and the entries of the table that it leads from and to."""


class _Slopes(NamedTuple):
    """The equations at one value of the unknowns."""

    residual: Array
    imbalance: Array
    jacobian: Linear
    precondition: Linear
    regular: Array
    """Whether the preconditioner is far enough from singular."""
    marks: Array
    """``[entry, :]``: numbers that are the same for entries which a symmetry relates."""


class ContractedWindows(WindowNetwork):
    """The unknowns and constraints of a `ReactionNetwork`, but with a balance for each pattern."""

    def __init__(self, closure: WindowClosure) -> None:
        super().__init__(closure)
        self._products = check_work(self._sums, self.states, f"the {self.cluster}-cluster")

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

    @functools.cached_property
    def motion(self) -> np.ndarray:
        """The moves are the flows between two states of the cluster."""
        unit, ((source, target), _) = np.eye(self.size), self._pairs
        return unit[:, target] - unit[:, source]

    def moves(self, log_table: Array, log_rates: Array) -> Terms:
        layout, (pairs, pair) = self._layout, self._pairs
        factors = self._regions.factors(log_table, followed=True)[layout.copied]
        add_up = log_sums([{k: n for k, n in enumerate(row) if n} for row in layout.rates])
        rates = add_up(log_rates)
        totals, shares = layout.contraction.in_logs(jnp.concatenate([factors, rates]))
        flows = shares[layout.slot] + self._scales(log_table, log_rates, totals)[layout.move]
        direct = log_table[self._direct[0]] + log_rates[self._direct[2]]
        return Terms(log_segment_sums(jnp.concatenate([flows, direct]), pair, pairs.shape[1]))

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct ``[source / target, pair]``, and the pair of each flow."""
        flows = np.hstack([[self._layout.source, self._layout.target], self._direct[:2]])
        pairs, pair = np.unique(flows, axis=1, return_inverse=True)
        return pairs, pair.ravel()

    def _scales(self, log_table: Array, log_rates: Array, log_totals: Array) -> Array:
        """`_log_scales`, from the log of each of `_sums`."""
        moves = self.closure.moves
        rates = log_rates[np.array([move.rules[0].rate for move in moves])]
        shown = jnp.where(is_never(rates), NEVER, log_totals[: len(moves)] - rates)
        anchored = any(move.anchor for move in moves)
        return self._log_scales(log_table, log_totals[len(moves) :], shown if anchored else None)

    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        log_table, filling = self._floored(unknowns, point)
        constraints, _ = self._constraint_residual(log_table, filling)
        excess, _ = self._excess(log_table, point.log_rates)
        return self._projected(constraints, excess)

    def linearise(self, unknowns: Array, point: Point) -> Linearised:
        here = self._linearised(unknowns, point)
        solve = functools.partial(solve_iteratively, here.jacobian, precondition=here.precondition)
        return Linearised(here.residual, here.imbalance, solve, here.regular)

    def newton_step(self, unknowns: Array, point: Point) -> Step:
        """Sites that differ can have several roots, and Newton's method would take any of them.

        So if the preconditioned Jacobian A has an eigenvalue λ < 0, it is replaced by
        (A - 2λ) / (1 - 2λ). Each step then leads away from an unstable root, as time does.
        """
        if self.cluster.lattice.classes == 1:
            return super().newton_step(unknowns, point)
        here = self._linearised(unknowns, point)
        shift = -2 * jnp.minimum(lowest := self._lowest_mode(here), 0)

        def shifted(x: Array) -> Array:
            return (here.precondition(here.jacobian(x)) + shift * x) / (1 + shift)

        step = solve_iteratively(shifted, here.precondition(here.residual))
        return Step(-step, here.imbalance, here.regular & (abs(lowest) > SMALLEST_PIVOT))

    def growth(self, unknowns: Array, point: Point) -> Array:
        """Only its sign: unstable if the preconditioned Jacobian has an eigenvalue with Re λ ≤ 0.

        The preconditioner is the cluster's master equation in fixed surroundings, which is stable.
        """
        return jnp.where(self._lowest_mode(self._linearised(unknowns, point)) > 0, -1.0, 1.0)

    def _lowest_mode(self, here: _Slopes) -> Array:
        """The least Re λ of the preconditioned Jacobian, among symmetric changes.

        Those keep equal entries of the table equal. Sites that are alike may order among
        themselves, which a smaller cell could not show. That is left to the warning about waves, so
        that every cell gives the same uniform state.
        """
        equal = abs(here.marks[:, None] - here.marks).max(-1) < 1e-8

        def symmetric(change: Array) -> Array:
            return equal @ change / equal.sum(1) if self.cluster.lattice.classes > 1 else change

        def apply(change: Array) -> Array:
            """The identity on asymmetric changes, so that round-off in them has λ = 1, not 0."""
            part = symmetric(change)
            return change + symmetric(here.precondition(here.jacobian(part)) - part)

        start = symmetric(jnp.asarray(np.random.default_rng(0).normal(size=self.size)))
        return _lowest_eigenvalue(apply, start)

    def _linearised(self, unknowns: Array, point: Point) -> _Slopes:
        log_table, filling = self._floored(unknowns, point)
        constraints, (by_table, _) = self._constraint_residual(log_table, filling)
        excess, tangent, flows = jax.linearize(
            lambda x: self._excess(x, point.log_rates), log_table, has_aux=True
        )

        def jacobian(step: Array) -> Array:
            return jnp.concatenate([by_table @ step, jnp.dot(self._free, tangent(step))])

        # The preconditioner holds the cluster's surroundings fixed: a plain master equation.
        inflow = jnp.zeros((self.size,) * 2).at[self._layout.target, self._layout.source].add(flows)
        alone = inflow / inflow.sum(1, keepdims=True) - jnp.eye(self.size)
        rough = jax.lax.stop_gradient(jnp.vstack([by_table, jnp.dot(self._free, alone)]))
        marks = jnp.stack([log_table, excess], -1)
        return _Slopes(*self._projected(constraints, excess), jacobian, *factorised(rough), marks)

    def _constraint_residual(self, log_table: Array, filling: Array) -> tuple[Array, Terms]:
        """The constraints' residual and Jacobian.

        In a cell of several sites they are linear, so that Newton's steps break no symmetry.
        """
        several = self.cluster.lattice.classes > 1
        return log_balances(self._constraints, Terms(log_table), filling, linear=several)

    def _floored(self, unknowns: Array, point: Point) -> tuple[Array, Array]:
        """The log table and the filling, with every density raised to at least `_RAREST`."""
        filling = point.filling + jax.lax.stop_gradient(jnp.maximum(_RAREST - point.filling, 0))
        return self.log_table(unknowns, filling), filling

    def _projected(self, constraints: Array, excess: Array) -> tuple[Array, Array]:
        """The residual and the imbalance. It is enough that Q e = 0, with Q the rows of `_free`.

        Here e = log(gain / loss). As gain - loss lies in the span of Q, Σ (gain - loss) e is then
        0. No term of that sum is negative, so all vanish.
        """
        residual = jnp.concatenate([constraints, jnp.dot(self._free, excess)])
        return residual, abs(jnp.concatenate([constraints, excess])).max()

    @functools.cached_property
    def _free(self) -> np.ndarray:
        """Orthonormal rows that span the changes which keep the constraints."""
        constraints = self._constraints[:, : self.size]
        return np.linalg.qr(constraints.T, mode="complete")[0].T[len(constraints) :]

    def _excess(self, log_table: Array, log_rates: Array) -> tuple[Array, Array]:
        """log(gain / loss) of each state, and the flows."""
        flows, nothing = self._flows(log_table, log_rates), jnp.zeros(self.size)
        gain, loss = (nothing.at[x].add(flows) for x in (self._layout.target, self._layout.source))
        return jnp.log(gain) - jnp.log(loss), flows

    def _flows(self, log_table: Array, log_rates: Array) -> Array:
        """Each flow of the `_Layout`, in plain numbers.

        That is several times quicker than `moves`, which works in logarithms. It leaves out rules
        on one site, which rules that mix do not have.
        """
        layout, factors = self._layout, jnp.exp(self._regions.factors(log_table))
        values = jnp.concatenate(
            [factors[layout.copied], jnp.dot(layout.rates, jnp.exp(log_rates))]
        )
        totals, pull_back = jax.vjp(layout.contraction, values)
        logs = log_of(totals)
        scales = jnp.exp(self._scales(log_table, log_rates, logs))
        (slopes,) = pull_back(jnp.pad(scales, (0, len(self.windows))))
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
            rate = _rate_scope(move, start)
            sums.append(cheapest(own, move.bare.before, extra=rate))
            start += rate.size(self.states)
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
        for number, (move, values) in enumerate(zip(moves, copied, strict=False)):
            scope = _rate_scope(move, 0)
            rates.append(np.zeros((scope.size(states), len(dynamics.rates))))
            for rule in move.rules:
                rates[-1][scope.places(rule.needs, states), rule.rate] += 1
            for sites, first, _ in self._regions.scopes(move.window, start):
                touched = not set(sites).isdisjoint(sites_of(move.bare.after))
                if touched and (offset := self.offset_of(sites)) is not None:
                    _, _, old, new, _ = transitions([move.bare], sites, states)
                    flows.append([0 * old + number, first + old, offset + old, offset + new])
            start += len(values)
        contraction = Contraction(self._sums, states)
        return _Layout(contraction, np.concatenate(copied), np.vstack(rates), *np.hstack(flows))


def _rate_scope(move: Move, start: int) -> Scope:
    return Scope(sites_of(move.rules[0].before), start, move.score)


def _lowest_eigenvalue(apply: Linear, start: Array) -> Array:
    """The least real part, by Arnoldi's method.

    Most eigenvalues are close to 1, so that the few far from it are found in a few steps.
    """
    steps = min(_ARNOLDI_STEPS, len(start))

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

    basis = jnp.zeros((steps + 1, len(start))).at[0].set(start / jnp.linalg.norm(start))
    state = (basis, jnp.zeros((steps, steps + 1)))
    _, small = jax.lax.fori_loop(0, steps, extend, state)
    return jnp.linalg.eigvals(small[:, :steps]).real.min()
