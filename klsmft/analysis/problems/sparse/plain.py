"""The `PlainEquations` of a chain taken site by site."""

from typing import Any

import numpy as np

from klsmft.models.chain import fitting
from klsmft.models.timeline import Timeline
from klsmft.solvers.driven import RELATIVE, Motion, floor_for
from klsmft.solvers.failure import Outcome
from klsmft.solvers.periodic import resolvent
from klsmft.theory.sparse.flow import Flow, reachable
from klsmft.theory.sparse.root import Root
from klsmft.theory.sparse.systems import system_of
from klsmft.theory.sparse.tables import Layout
from klsmft.theory.sparse.terms import factors_from
from klsmft.theory.sparse.uniqueness import has_one_root


class PlainChain:
    """y holds the unknowns of the chain's `System`."""

    def __init__(self, layout: Layout, start: np.ndarray, timeline: Timeline) -> None:
        self._layout, self._equations, dynamics = layout, system_of(layout), layout.dynamics
        self._fits, self._rates = fitting(dynamics, layout.chain), np.array(dynamics.rate_index)
        self.start, self._mean = self.from_tables(start), self._factors(timeline.mean)
        self.is_unique = has_one_root(layout, self._mean)
        floor = floor_for(layout.site_states(start), timeline)
        self._flow = Flow(
            self._equations, reachable(self._equations, self._mean, self.start), floor
        )
        moves = 4 + 2 * min(layout.n / dynamics.width + 1, layout.chain.length + 1)
        sites = layout.chain.site_classes
        each = np.broadcast_to(
            np.eye(dynamics.states)[:, None], (dynamics.states, sites, dynamics.states)
        )
        by_state = layout.state_weights(each / sites, np)[:, layout.present]
        shares = None if self.is_unique or layout.is_whole_chain else by_state.dot
        parallel = dynamics.update == "parallel"
        self.motion = Motion(self._change, self._jacobian, moves, parallel, floor, shares)

    def read(self, y: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves = self._equations.moves.at(y := np.maximum(y, 0), self._factors(rates)).net
        return moves.reshape(self._fits.shape), self._layout.site_states(self.as_tables(y))

    def as_tables(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(self._equations.on_sites(np.maximum(y, 0)))

    def from_tables(self, tables: np.ndarray) -> np.ndarray:
        return np.asarray(tables[self._layout.present])

    def random(self, filling: np.ndarray) -> np.ndarray:
        return self.from_tables(self._layout.random(filling / self._layout.dynamics.width))

    def guess(self) -> np.ndarray:
        """The steady state at the mean rates."""
        root = Root(self._equations, self._mean / self._equations.unit_of(self._mean), self.start)
        return root.unknowns if root.outcome == Outcome.FOUND else self.start

    def holds_shock(self, y: np.ndarray) -> bool:
        """Whether max |∂ρᵢ/∂ln r| > 2 max ρᵢ at the mean rates, as for a root.

        Here r is the rates at the left end, or on a ring the fugacity.
        """
        equations, layout = self._equations, self._layout
        rates = self._mean / equations.unit_of(self._mean)
        values, longest = self._flow.values(y, rates), 1e9
        if layout.dynamics.conserved:
            nudge = (
                y * (equations.occupied - y @ equations.occupied / layout.chain.length) / longest
            )
        else:
            at_left = np.array(
                [rule.at is not None and rule.at >= 0 for rule in layout.dynamics.rules]
            )
            left = np.resize(at_left, len(rates))
            nudge = equations.from_last_table @ (values.slopes.by_factor @ (rates * left))
        change = equations.density @ resolvent(self._flow.jacobian(values), longest)(nudge)
        return not layout.is_whole_chain and bool(
            abs(change).max() > 2 * (equations.density @ y).max()
        )

    def _factors(self, rates: np.ndarray) -> np.ndarray:
        return np.ravel(factors_from(self._layout.dynamics, rates[:, self._rates] * self._fits))

    def _change(self, y: np.ndarray, rates: np.ndarray) -> np.ndarray:
        unit = self._equations.unit_of(factors := self._factors(rates))
        return unit * self._flow_at(y).change(y, factors / unit)

    def _jacobian(self, y: np.ndarray, rates: np.ndarray) -> Any:
        unit = self._equations.unit_of(factors := self._factors(rates))
        return unit * self._flow.jacobian(self._flow_at(y).values(y, factors / unit))

    def _flow_at(self, y: np.ndarray) -> Flow:
        self._flow.floor = min(self.motion.floor, RELATIVE * self.motion.rarest(y))
        return self._flow
