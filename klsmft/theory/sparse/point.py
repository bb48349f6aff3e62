"""One set of rates on one chain, solved as a root or in time, with any caveat on the result."""

import enum
import functools
from typing import NamedTuple

import numpy as np

from klsmft.hierarchy.balance import factors
from klsmft.models.chain import displacements
from klsmft.solvers.failure import Outcome
from klsmft.solvers.stepping import Stalled
from klsmft.theory.sparse.equations import Slopes, SumsAt, System
from klsmft.theory.sparse.root import TINY, Root
from klsmft.theory.sparse.trajectory import Relaxation, Trajectory
from klsmft.theory.sparse.uniqueness import has_one_root

_HORIZON = 1e9
"""The latest time at which a trajectory must be at rest, in units of the fastest rate."""


class Caveat(enum.IntEnum):
    """Why a correct answer may not be the one that is wanted."""

    NONE = 0
    SHOCK = enum.auto()
    START = enum.auto()


class ChainProblem(NamedTuple):
    """What all sets of rates share: the equations, and what is asked of them."""

    equations: System
    times: np.ndarray | None
    """None for the steady state."""
    other_starts: bool
    """Whether to check that other starts lead to the same steady state, where they may not."""

    @property
    def factors(self) -> int:
        """The number of factors. The inputs are those, followed by the unknowns at the start."""
        tables = self.equations.tables
        return tables.chain.classes * len(factors(tables.dynamics.rule_by_rule))

    @property
    def shape(self) -> tuple[int, int]:
        """The result is the unknowns and moves at each time; then an `Outcome` and a `Caveat`."""
        tables = self.equations.tables
        moves = tables.chain.classes * len(tables.dynamics.rules)
        return 1 if self.times is None else len(self.times), self.equations.size + moves


class ChainSolution:
    """The solution of the problem for one vector of inputs, as a `Differentiable`.

    ``earlier`` is the result of the same inputs, and ``guess`` the unknowns of a root nearby.
    """

    def __init__(
        self,
        problem: ChainProblem,
        inputs: np.ndarray,
        earlier: np.ndarray | None = None,
        guess: np.ndarray | None = None,
    ) -> None:
        self._problem, self._equations = problem, problem.equations
        self._rates, self._start = np.split(inputs, [problem.factors])
        self.unit = self._equations.unit_of(self._rates)
        self.solver: Root | Trajectory
        self.result = np.full(np.prod(problem.shape) + 2, np.nan)
        self.result[-2:] = Outcome.INVALID, Caveat.NONE
        if not (np.isfinite(inputs) & (inputs >= 0)).all():
            return
        if earlier is not None and earlier[-2] != Outcome.FOUND:
            self.result = earlier
            return
        if problem.times is not None:
            scaled = self._equations, self._rates / self.unit, self._start
            self.solver = Trajectory(*scaled, problem.times * self.unit)
            self._unknowns, self.result[-2] = self.solver.unknowns, self.solver.outcome
        elif not has_one_root(self._equations.tables, self._rates) or not self._as_root(
            earlier, guess
        ):
            self._by_time(check_start=problem.other_starts and earlier is None)
        if self.result[-2] == Outcome.FOUND:
            moves = [each.net for each in self._moves]
            self.result[:-2] = np.hstack([self._unknowns, moves]).ravel()

    def push(self, change: np.ndarray) -> np.ndarray:
        if self.result[-2] != Outcome.FOUND or not change.any():
            return np.zeros(len(self.result))
        rates, start = np.split(change, [self._problem.factors])
        try:
            moved = np.atleast_2d(self.solver.push(rates / self.unit, start))
        except Stalled:
            moved = self._unknowns * np.nan
        flows = [
            slopes.by_unknown @ x + slopes.by_factor @ rates
            for slopes, x in zip(self._slopes, moved, strict=True)
        ]
        return np.append(np.hstack([moved, flows]), [0, 0])

    def pull(self, weights: np.ndarray) -> np.ndarray:
        if self.result[-2] != Outcome.FOUND or not weights[:-2].any():
            return np.zeros(len(self._rates) + len(self._start))
        own, flows = np.hsplit(weights[:-2].reshape(self._problem.shape), [self._equations.size])
        pairs = list(zip(flows, self._slopes, strict=True))
        own = own + [weight @ slopes.by_unknown for weight, slopes in pairs]
        direct = sum(weight @ slopes.by_factor for weight, slopes in pairs)
        try:
            by_rate, by_start = self.solver.pull(own)
        except Stalled:
            by_rate, by_start = self._rates * np.nan, self._start * np.nan
        return np.append(direct + by_rate / self.unit, by_start)

    def _as_root(self, earlier: np.ndarray | None, guess: np.ndarray | None) -> bool:
        """Seek a root, and return whether that is final. With several states, a failure is not."""
        guess = guess if earlier is None else earlier[: self._equations.size]
        self.solver = Root(self._equations, self._rates / self.unit, self._start, guess)
        self._unknowns, final = (
            self.solver.unknowns[None],
            self._equations.tables.dynamics.states == 2,
        )
        self.result[-2:] = (
            earlier[-2:] if earlier is not None and final else self._judge_root(self.solver)
        )
        return final or self.result[-2] == Outcome.FOUND

    def _by_time(self, check_start: bool) -> None:
        vars(self).pop("_moves", None)  # those of a root that was not accepted
        if self._slowest * self._horizon < 100:
            self.result[-2] = Outcome.TOO_SLOW
            return
        self.solver, self.result[-2] = self._to_rest(self._start)
        self._unknowns = self.solver.unknowns[-1:]
        if check_start and self.result[-2] == Outcome.FOUND:
            self.result[-1] = Caveat.START * self._depends_on_start()

    @functools.cached_property
    def _moves(self) -> list[SumsAt]:
        return [self._equations.moves.at(now, self._rates) for now in self._unknowns]

    @functools.cached_property
    def _slopes(self) -> list[Slopes]:
        """The Jacobians of the moves. On a trajectory, no denominator is below the tolerance."""
        if isinstance(self.solver, Root):
            return [each.slopes for each in self._moves]
        moves, floor = self._equations.moves, self.solver.floor
        return [moves.at(now, self._rates, floor).slopes for now in self._unknowns]

    def _judge_root(self, root: Root) -> tuple[Outcome, Caveat]:
        """Check a root. It is singular if round-off could change the hops per time by 1e-6 of them.

        A shock is taken to wander if max |∂ρᵢ/∂ln r| > 2 max ρᵢ, where r is the rate that limits
        those hops, or the fugacity of conserved particles.
        """
        if root.outcome != Outcome.FOUND:
            return root.outcome, Caveat.NONE
        equations, tables, (moves,) = self._equations, self._equations.tables, self._moves
        steps = abs(displacements(tables.dynamics, tables.chain)).sum(-1).ravel()
        by_rate, _, noise = root.last_step.pull(steps @ moves.slopes.by_unknown)
        least = 1e-14 if tables.dynamics.conserved else TINY  # a full ring has no traffic
        if not noise <= 1e-6 * (steps @ moves.net) + least * self.unit:
            return Outcome.SINGULAR, Caveat.NONE
        limiting = np.arange(len(by_rate)) == abs(by_rate * self._rates).argmax()
        occupied = equations.occupied
        more = self._start * (occupied - self._start @ occupied / tables.chain.length)
        nudges = (limiting * self._rates / self.unit, 0 * more), (0 * self._rates, more)
        changes = [equations.density @ root.last_step.push(*nudge) for nudge in nudges]
        wanders = np.abs(changes).max() > 2 * (equations.density @ root.unknowns).max()
        return Outcome.FOUND, Caveat.SHOCK if wanders else Caveat.NONE

    @property
    def _slowest(self) -> float:
        return float(self._rates[self._rates > 0].min(initial=self.unit) / self.unit)

    @property
    def _horizon(self) -> float:
        """The time by which the equations must have come to rest."""
        length = self._equations.tables.chain.length
        if self._equations.tables.dynamics.update == "parallel":  # each step has to be made
            return 200 * length + int(np.clip(200 / self._slowest, 2000, 100_000))
        return min(1e5 * length**2 / self._slowest, _HORIZON)

    def _to_rest(self, start: np.ndarray) -> tuple[Trajectory, Outcome]:
        """Follow a start until it stops; or to the horizon, if P moves under 1e-6 after a tenth."""
        times = np.array([self._horizon // 10 + 1, self._horizon])
        found = Relaxation(self._equations, self._rates / self.unit, start, times)
        moving = found.stopped >= times[-1] and np.ptp(found.unknowns, axis=0).max() > 1e-6
        return found, found.outcome or Outcome(Outcome.RESTLESS * moving)

    def _depends_on_start(self) -> bool:
        """Whether other starts end elsewhere: ones rich in one state, or made of large domains."""
        tables = self._equations.tables
        states, width = np.eye(tables.dynamics.states), tables.dynamics.width
        if tables.holds_closed_chain:  # the configurations with the same totals, unevenly weighted
            weights = self._equations.on_sites(self._start)[-1]
            weights *= np.arange(1, len(weights) + 1) ** 2
            starts = [tables.of_configurations(weights / weights.sum())[tables.present]]
        elif tables.dynamics.conserved:
            shares = tables.site_states(self._equations.on_sites(self._start)).mean(0)[1:] * width
            domains = np.tensordot([1 - shares.sum(), *shares], tables.random(states / width), 1)
            starts = [0.8 * domains[tables.present] + 0.2 * self._start]
        else:
            rich = (0.9 * states + 0.1 / len(states)) / width
            starts = list(tables.random(rich)[:, tables.present])
        ends = (self._to_rest(start)[0].unknowns[-1] for start in starts)
        return any(not abs(end - self._unknowns).max() < 1e-4 for end in ends)
