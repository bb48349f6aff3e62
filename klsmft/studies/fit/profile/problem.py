"""The misfit of each chain, as a function of the coordinates."""

import math
from collections.abc import Hashable

import numpy as np
from scipy import sparse

from klsmft.analysis.problems.sparse.gradient import rate_slopes
from klsmft.analysis.problems.sparse.layout import chain_factors
from klsmft.errors import InputError
from klsmft.models.chain import fitting
from klsmft.studies.fit.profile.data import Measured
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.theory.sparse.chain_equations import ChainSystem
from klsmft.theory.sparse.density import Response, steady_response
from klsmft.theory.sparse.point import ChainProblem
from klsmft.theory.sparse.tables import Tables
from klsmft.theory.sparse.terms import with_alternatives

_AMONG, _OVERALL = 3.0, 30.0
"""The widths of the `Prior`, as in `Unknowns.prior`."""

Misfit = tuple[np.ndarray, np.ndarray]
"""Misfits, and their Jacobian in the coordinates."""


class MeasuredChain:
    """One measured chain, in the theory of one cluster."""

    def __init__(
        self, gene: Hashable, data: Measured, unknowns: Unknowns, tables: Tables, state: np.ndarray
    ) -> None:
        self.gene, self.data, self._unknowns, self.tables = gene, data, unknowns, tables
        self.equations = ChainSystem(tables)
        self.state = state[tables.present]
        """The latest entries of the tables, from which the next solve starts."""
        self.columns = np.unique(np.hstack(list(unknowns.places[gene].values())))
        """The coordinates that act on it."""
        by_site = any(unknowns.keys[k].site is not None for k in self.columns)
        self.assumed = ~data.seen & by_site & data.seen.any()
        """Masked sites with a rate of their own. Each could hold up all others, unseen, so its
        density is taken to be within a factor of e of the mean."""
        measurements = data.seen.sum() + (data.mean is not None)
        self.is_measurement = np.arange(measurements + self.assumed.sum()) < measurements
        """For each of the `rows`, whether it comes from the data."""
        self._empty = tables.certain(np.zeros(tables.chain.length, int))

    def rates(self, x: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
        """The factors of the equations, and their slopes ``[factor, column]``."""
        model, tables = self._unknowns.model(self.gene, x), self.tables
        rates = chain_factors(model, tables, np)
        slopes, fits = (
            rate_slopes(model, (tables.chain.length,)),
            fitting(tables.dynamics, tables.chain),
        )
        parts = []
        for name, places in self._unknowns.places[self.gene].items():
            slope = np.where(fits, slopes[name] * self._unknowns.derivatives(x)[places, None], 0)
            if model.update == "parallel":
                slope = np.hstack([slope, -with_alternatives(tables.dynamics, slope)])
            columns = np.broadcast_to(np.searchsorted(self.columns, places)[..., None], slope.shape)
            where = np.arange(len(rates)), columns.ravel()
            parts.append(sparse.csc_array((slope.ravel(), where), (len(rates), len(self.columns))))
        return rates, sum(parts[1:], parts[0])

    def steady(self, x: np.ndarray) -> Response | None:
        """The steady state, or None where there is none to be found."""
        try:
            rates, changes = self.rates(x)
        except InputError:  # a trial step may lead to a negative rate
            return None
        inputs = np.append(rates, self._empty[self.tables.present])
        found = steady_response(
            ChainProblem(self.equations, None, False), inputs, changes, self.state
        )
        return found if found and np.isfinite(found.slopes).all() else None

    def misfit(self, response: Response, pearson: bool = False) -> Misfit:
        """As in `Measured.misfit`, with a column for every coordinate."""
        misfit, own = self.rows(response.density, response.slopes, pearson)
        jacobian = np.zeros((len(misfit), len(self._unknowns.keys)))
        jacobian[:, self.columns] = own
        return misfit, jacobian

    def rows(self, density: np.ndarray, slopes: np.ndarray, pearson: bool) -> Misfit:
        """Those of the data, and then one for each site that is `assumed`."""
        misfit, jacobian = self.data.misfit(density, slopes, pearson)
        own = density[self.assumed] + 1e-300
        return (
            np.append(misfit, np.log(own / self.data.typical)),
            np.vstack([jacobian, slopes[self.assumed] / own[:, None]]),
        )


class Prior:
    """Further rows of the least squares, which keep undetermined values from running away.

    They are W (x - x₀), a weak Gaussian prior: a value may stray from the others of its parameter
    by a factor of e³. The centre x₀ is the mean of each parameter's first guesses.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self._matrix = unknowns.prior(_AMONG, _OVERALL)
        self._centre = unknowns.prior(math.inf, 1) @ unknowns.guess

    def added_to(self, parts: list[Misfit], x: np.ndarray) -> Misfit:
        misfits, jacobians = zip(
            *parts, (self._matrix @ (x - self._centre), self._matrix), strict=True
        )
        return np.hstack(misfits), np.vstack(jacobians)

    def pull(self, x: np.ndarray) -> np.ndarray:
        """|WᵀW (x - x₀)|, the size of the prior's force on each coordinate."""
        return np.asarray(abs(self._matrix.T @ (self._matrix @ (x - self._centre))))
