"""One set of rates on one chain: which way it is solved, and what to doubt in the answer."""

import enum
import functools
from typing import NamedTuple

import numpy as np

from klsmft.hierarchy.balance import factors
from klsmft.models.chain import displacements, fitting
from klsmft.models.mixing import settles_with
from klsmft.solvers.failure import Outcome
from klsmft.solvers.stepping import Stalled
from klsmft.theory.sparse.equations import SumsAt, System
from klsmft.theory.sparse.root import TINY, Root
from klsmft.theory.sparse.trajectory import Relaxation, Trajectory

_HORIZON = 1e9
"""The latest time at which a course must be at rest, in units of the fastest rate."""
_WANDERING = 2.0
"""d(density) / d log(rate), over the highest density, beyond which a shock is taken to wander."""


class Caveat(enum.IntEnum):
    """Why a correct answer may not be the one that is wanted."""

    NONE = 0
    SHOCK = enum.auto()
    START = enum.auto()


class ChainProblem(NamedTuple):
    """What is the same at every point."""

    equations: System
    times: np.ndarray | None
    """None for the steady state."""
    other_starts: bool
    """Whether to try some, where the start may matter."""

    @property
    def factors(self) -> int:
        """The inputs are so many factors, and then the unknowns at the start."""
        tables = self.equations.tables
        return tables.chain.length * len(factors(tables.dynamics.rule_by_rule))

    @property
    def shape(self) -> tuple[int, int]:
        """The result is the unknowns and moves at each time; then an `Outcome` and a `Caveat`."""
        tables = self.equations.tables
        moves = tables.chain.length * len(tables.dynamics.rules)
        return 1 if self.times is None else len(self.times), self.equations.size + moves


def has_one_root(equations: System, rates: np.ndarray) -> bool:
    """Whether there is one steady state, with or without rules that act only here and there."""
    dynamics, chain = equations.tables.dynamics, equations.tables.chain
    if equations.tables.holds_closed_chain:  # each number of particles has a root of its own
        return False
    acts = rates.reshape(chain.length, -1)[:, : len(dynamics.rules)] > 0
    kept = np.stack([(acts | ~fitting(dynamics, chain)).all(0), acts.any(0)])
    return bool(settles_with(dynamics.rule_by_rule, kept, dynamics.conserved).all())


class ChainSolution:
    """A `Differentiable`: the answer to the question, for one vector of inputs.

    ``earlier`` is the result of the same inputs, and ``guess`` the unknowns of a root nearby.
    """

    def __init__(
        self,
        question: ChainProblem,
        inputs: np.ndarray,
        earlier: np.ndarray | None = None,
        guess: np.ndarray | None = None,
    ) -> None:
        self._question, self._equations = question, question.equations
        self._rates, self._start = np.split(inputs, [question.factors])
        self._parallel = self._equations.tables.dynamics.update == "parallel"
        self.unit = 1.0 if self._parallel else self._rates.max() or 1.0
        self.way: Root | Trajectory
        self.result = np.full(np.prod(question.shape) + 2, np.nan)
        self.result[-2:] = Outcome.INVALID, Caveat.NONE
        if not (np.isfinite(inputs) & (inputs >= 0)).all():
            return
        if earlier is not None and earlier[-2] != Outcome.FOUND:
            self.result = earlier
            return
        if question.times is not None:
            self.way = Trajectory(
                self._equations, self._rates / self.unit, self._start, question.times * self.unit
            )
            self._unknowns, self.result[-2] = self.way.unknowns, self.way.outcome
        elif has_one_root(self._equations, self._rates):
            guess = guess if earlier is None else earlier[: self._equations.size]
            self.way = Root(self._equations, self._rates / self.unit, self._start, guess)
            self._unknowns = self.way.unknowns[None]
            self.result[-2:] = self._judge_root(self.way) if earlier is None else earlier[-2:]
        elif self._slowest * self._horizon < 100:
            self.result[-2] = Outcome.TOO_SLOW
        else:
            self.way, self.result[-2] = self._to_rest(self._start)
            self._unknowns = self.way.unknowns[-1:]
            if question.other_starts and self.result[-2] == Outcome.FOUND and earlier is None:
                self.result[-1] = Caveat.START * self._depends_on_start()
        if self.result[-2] == Outcome.FOUND:
            moves = [each.net for each in self._moves]
            self.result[:-2] = np.hstack([self._unknowns, moves]).ravel()

    def push(self, change: np.ndarray) -> np.ndarray:
        if self.result[-2] != Outcome.FOUND or not change.any():
            return np.zeros(len(self.result))
        rates, start = np.split(change, [self._question.factors])
        try:
            moved = np.atleast_2d(self.way.push(rates / self.unit, start))
        except Stalled:
            moved = self._unknowns * np.nan
        flows = [
            v.slopes.by_unknown @ x + v.slopes.by_factor @ rates
            for v, x in zip(self._moves, moved, strict=True)
        ]
        return np.append(np.hstack([moved, flows]), [0, 0])

    def pull(self, weights: np.ndarray) -> np.ndarray:
        if self.result[-2] != Outcome.FOUND or not weights[:-2].any():
            return np.zeros(len(self._rates) + len(self._start))
        own, flows = np.hsplit(weights[:-2].reshape(self._question.shape), [self._equations.size])
        pairs = list(zip(flows, self._moves, strict=True))
        own = own + [weight @ values.slopes.by_unknown for weight, values in pairs]
        direct = sum(weight @ values.slopes.by_factor for weight, values in pairs)
        try:
            by_rate, by_start = self.way.pull(own)
        except Stalled:
            by_rate, by_start = self._rates * np.nan, self._start * np.nan
        return np.append(direct + by_rate / self.unit, by_start)

    @functools.cached_property
    def _moves(self) -> list[SumsAt]:
        return [self._equations.moves.at(now, self._rates) for now in self._unknowns]

    def _judge_root(self, root: Root) -> tuple[Outcome, Caveat]:
        """A loose shock moves far with the rate that limits the traffic, or with the density."""
        if root.outcome != Outcome.FOUND:
            return root.outcome, Caveat.NONE
        equations, tables, (moves,) = self._equations, self._equations.tables, self._moves
        steps = abs(displacements(tables.dynamics, tables.chain)).sum(-1).ravel()
        by_rate, noise = root.response(steps @ moves.slopes.by_unknown)
        least = 1e-14 if tables.dynamics.conserved else TINY  # a full ring has no traffic
        if not noise <= 1e-6 * (steps @ moves.net) + least * self.unit:
            return Outcome.SINGULAR, Caveat.NONE
        limiting = np.arange(len(by_rate)) == abs(by_rate * self._rates).argmax()
        occupied = tables.words.letters[equations.word, -1] > 0
        more = self._start * (occupied - self._start @ occupied / tables.chain.length)
        nudges = (limiting * self._rates / self.unit, 0 * more), (0 * self._rates, more)
        density, *changes = (
            np.bincount(equations.site, each * occupied)
            for each in (root.unknowns, *(root.push(*nudge, roughly=True) for nudge in nudges))
        )
        wanders = np.abs(changes).max() > _WANDERING * density.max()
        return Outcome.FOUND, Caveat.SHOCK if wanders else Caveat.NONE

    @property
    def _slowest(self) -> float:
        return float(self._rates[self._rates > 0].min(initial=self.unit) / self.unit)

    @property
    def _horizon(self) -> float:
        """The time by which the equations must have come to rest."""
        length = self._equations.tables.chain.length
        if self._parallel:  # each step has to be made
            return 200 * length + int(np.clip(200 / self._slowest, 2000, 100_000))
        return min(1e5 * length**2 / self._slowest, _HORIZON)

    def _to_rest(self, start: np.ndarray) -> tuple[Trajectory, Outcome]:
        """They are at rest if nothing moves, or the last nine tenths of that time change little."""
        times = np.array([self._horizon // 10 + 1, self._horizon])
        course = Relaxation(self._equations, self._rates / self.unit, start, times)
        moving = course.stopped >= times[-1] and np.ptp(course.unknowns, axis=0).max() > 1e-6
        return course, course.outcome or Outcome(Outcome.RESTLESS * moving)

    def _depends_on_start(self) -> bool:
        """Try starts that are rich in one state; or if anything is conserved, large domains."""
        tables = self._equations.tables
        states, width = np.eye(tables.dynamics.states), tables.dynamics.width
        if tables.holds_closed_chain:  # the configurations with the same totals, unevenly weighted
            weights = (
                self._equations.on_sites(self._start)[-1]
                * np.arange(1, len(tables.words.place) + 1) ** 2
            )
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
