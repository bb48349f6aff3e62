"""The misfit of each chain, as a function of the coordinates."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from klsmft.analysis.problems.sparse.gradient import rate_slopes
from klsmft.analysis.problems.sparse.layout import chain_factors
from klsmft.errors import InputError
from klsmft.models.chain import fitting
from klsmft.solvers.failure import Outcome
from klsmft.studies.fit.profile.data import Measured, Rows
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.theory.sparse.chain_equations import ChainSystem
from klsmft.theory.sparse.density import NewtonStep, Response, steady_response
from klsmft.theory.sparse.equations import incidence
from klsmft.theory.sparse.point import ChainProblem, ChainSolution
from klsmft.theory.sparse.tables import Tables
from klsmft.theory.sparse.terms import with_alternatives

Misfit = tuple[np.ndarray, np.ndarray]
"""Misfits, and their Jacobian in the coordinates."""


class MeasuredChain:
    """One chain's data, with its closed equations in one cluster and their latest solution.

    Its *columns* are the coordinates that act on this chain. A *direction* is the z of a column:
    the change of its coordinate or, for a site's own hop rate, the change of ln ρ on that site.
    """

    def __init__(
        self, gene: Hashable, data: Measured, unknowns: Unknowns, tables: Tables, state: Any = None
    ) -> None:
        self.gene, self.data, self._unknowns, self.tables = gene, data, unknowns, tables
        self.equations = ChainSystem(tables)
        self.columns = np.unique(np.hstack(list(unknowns.places[gene].values())))
        """The indices of the coordinates that act on this chain."""
        keys = [unknowns.keys[k] for k in self.columns]
        self.by_site = any(key.site is not None for key in keys) and bool(data.seen.any())
        """Whether its sites have values of their own, which could explain any measurement."""
        state = _uncorrelated_state(tables, data, self.by_site) if state is None else state
        self.state: np.ndarray = state[tables.present]
        """The latest cluster probabilities, from which the next solve starts."""
        hops = [rule.rate for rule in tables.dynamics.rules if any(rule.displacement)]
        in_hops = {symbol.name for rate in hops for symbol in rate.free_symbols}
        along = {k: at for k, at in unknowns.places[gene].items() if at.ndim and k in in_hops}
        self.hop_rate = next((k for k, at in along.items() if unknowns.is_rate[at].all()), None)
        """The free parameter, if any, that differs along the chain and is a rate of its hops."""
        usable = unknowns.moving[self.columns] & [key.name == self.hop_rate for key in keys]
        usable &= abs(self.rates(unknowns.guess)[1]).sum(0) > 0  # the last site may have no hop
        site_of_column = [-1 if key.site is None else key.site for key in keys]
        self.own_sites = np.where(usable, site_of_column, -1)
        """For each column, the site whose own hop rate it is, or -1."""
        self._apart = 0
        """The `Response.apart` of the first step; 0 until then."""
        self._empty = tables.certain(np.zeros(tables.chain.length, int))[tables.present]

    @property
    def assumed(self) -> np.ndarray:
        """``[site]``: True where a site is not seen, and yet has a rate of its own.

        Such a site could hold up all the others. So its density is assumed to lie within a factor
        of e of `Measured.presumed`.
        """
        return np.asarray(~self.data.seen & self.by_site)

    def rates(self, x: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
        """The rates that enter the equations, and their slopes ``[rate, column]``.

        Under parallel update, the chances that each rule does not fire come after the rates.
        """
        model, tables = self._unknowns.model(self.gene, x), self.tables
        rates = chain_factors(model, tables, np)
        slopes = rate_slopes(model, (tables.chain.length,))
        fits = fitting(tables.dynamics, tables.chain)
        parts = []
        for name, places in self._unknowns.places[self.gene].items():
            slope = np.where(fits, slopes[name] * self._unknowns.derivatives(x)[places, None], 0)
            if model.update == "parallel":
                slope = np.hstack([slope, -with_alternatives(tables.dynamics, slope)])
            columns = np.broadcast_to(np.searchsorted(self.columns, places)[..., None], slope.shape)
            where = np.arange(len(rates)), columns.ravel()
            parts.append(sparse.csc_array((slope.ravel(), where), (len(rates), len(self.columns))))
        return rates, sum(parts[1:], parts[0])

    def newton_step(self, x: np.ndarray, prescribed: Any = False) -> NewtonStep:
        """The Newton step from `state`. In ``prescribed`` columns, z is the change of the rate."""
        rates, changes = self.rates(x)
        sites = np.where(prescribed, -1, self.own_sites)
        return NewtonStep(self.equations, self.state, rates, changes, sites)

    def response(self, step: NewtonStep) -> Response:
        """The step's derivatives in z. Their bandwidth is checked in the first step, then kept."""
        found = step.response(self._apart, check=not self._apart)
        self._apart = found.apart
        return found

    def rates_needed(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites with a `hop_rate`, and the relative changes of it that make `state` steady."""
        (rates, changes), keys = self.rates(x), self._unknowns.keys
        slopes = changes @ np.array([keys[k].name == self.hop_rate for k in self.columns], float)
        site_of = np.arange(len(rates)) // (len(rates) // len(self.data.density))
        sites = np.unique(site_of[slopes != 0])
        by_site = incidence(site_of, site_of[-1] + 1, slopes)[sites].T.tocsc()
        step = NewtonStep(self.equations, self.state, rates, by_site, sites)
        _, _, needed = step.taken(np.zeros(len(sites)))
        return sites, needed

    def steady_state(self, x: np.ndarray) -> np.ndarray | None:
        """The cluster probabilities of the steady state at x, or None if none is found."""
        try:
            solution = self._solution(self.rates(x)[0])
        except InputError:  # a rate out of its range
            return None
        return np.maximum(solution.result[: len(self.state)], 1e-250) if solution else None

    def steady(self, x: np.ndarray, banded: bool = False) -> Response | None:
        """The steady state at x with its derivatives, or None if none is found.

        The derivatives are in the coordinates, or with ``banded`` in the directions z.
        """
        try:
            rates, changes = self.rates(x)
            if not (solution := self._solution(rates)):
                return None
            sites = np.where(banded, self.own_sites, -1)
            found = steady_response(self.equations, solution, rates, changes, sites, self._apart)
        except (InputError, RuntimeError):  # a negative rate, or a singular matrix
            return None
        return found if np.isfinite(found.slopes.sum() + found.basis.sum()) else None

    def _solution(self, rates: np.ndarray) -> ChainSolution | None:
        """The steady state, sought from `state` and, if that fails, from scratch."""
        problem, inputs = ChainProblem(self.equations, None, False), np.append(rates, self._empty)
        tried = (ChainSolution(problem, inputs, guess=guess) for guess in (self.state, None))
        return next((each for each in tried if each.result[-2] == Outcome.FOUND), None)

    def rows(self, density: np.ndarray, pearson: bool = False) -> Rows:
        """The rows of `Measured.misfit`, and then ln(ρ / presumed ρ) for each `assumed` site."""
        own, picked = density[self.assumed] + 1e-300, sparse.eye_array(len(density), format="csr")
        values = np.log(own / self.data.presumed[self.assumed])
        by_density = picked[self.assumed] / own[:, None]
        return self.data.misfit(density, pearson).followed_by(values, by_density)

    @property
    def measured_rows(self) -> np.ndarray:
        """For each of the `rows`, True if it is a measurement and False if it is `assumed`."""
        measured = self.data.seen.sum() + (self.data.mean is not None)
        return np.repeat([True, False], [measured, self.assumed.sum()])

    def misfit(self, response: Response, pearson: bool = False) -> Misfit:
        """The values of `rows`, and their Jacobian in the directions of all chains."""
        rows = self.rows(response.density, pearson)
        return rows.values, rows.jacobian(response.slopes @ self.embedding)

    @functools.cached_property
    def embedding(self) -> sparse.csr_array:
        """``[column, coordinate]``: 1 where this chain's column is that coordinate of the fit."""
        return sparse.eye_array(len(self._unknowns.keys), format="csr")[self.columns]


def _uncorrelated_state(tables: Tables, data: Measured, by_site: bool) -> np.ndarray:
    """The probabilities of uncorrelated particles at the measured density, as far as they fit.

    Unless each site has a value of its own, only the broad shape is kept, which shows any queue.
    """
    mean, width = data.typical, tables.dynamics.width
    density = np.maximum(data.presumed, 0.02 * mean)
    density = density if by_site else uniform_filter1d(density, 5 * width + len(density) // 20)
    covered = np.lib.stride_tricks.sliding_window_view(np.convolve(density, np.ones(width)), width)
    density /= np.maximum(covered.max(1) / 0.98, 1)
    species = tables.dynamics.states - 1
    return np.asarray(tables.strewn(np.stack([1 - density, *[density / species] * species], -1)))


def basis_of(chains: Sequence[MeasuredChain], responses: Sequence[Response]) -> sparse.csr_array:
    """G ``[coordinate, direction]``: the `Response.basis` of all chains together."""
    parts = (
        chain.embedding.T @ (each.basis - sparse.eye_array(len(chain.columns))) @ chain.embedding
        for chain, each in zip(chains, responses, strict=True)
    )
    return sum(parts, sparse.eye_array(chains[0].embedding.shape[1], format="csr")).tocsr()
