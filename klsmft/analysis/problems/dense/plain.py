"""The `PlainEquations` of a uniform lattice: compiled by JAX, and stepped by SciPy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.analysis.problems.dense.inputs import Inputs
from klsmft.analysis.problems.dense.reading import observe
from klsmft.analysis.problems.dense.start import starting_table
from klsmft.compiled.executables import executable
from klsmft.models.mixing import mixes, settles_with, with_only
from klsmft.models.timeline import Timeline
from klsmft.solvers.driven import Motion, floor_for
from klsmft.solvers.logspace import LIFTED_ZERO, NEVER, log_of
from klsmft.theory.choice import light_form
from klsmft.theory.dense.form import Form
from klsmft.theory.sparse.terms import factors_from
from klsmft.theory.time.explicit import reconciled


class PlainTable:
    """The unknowns y are the probabilities of the cluster's states."""

    def __init__(self, theory: Form, inputs: Inputs, timeline: Timeline) -> None:
        self._theory, self._inputs, dynamics = theory, inputs, theory.dynamics
        self.start, acting = self._start(inputs), timeline.highest[0] > 0
        self.is_unique = bool(
            settles_with(dynamics, acting, dynamics.conserved)
            or (theory.cluster.lattice.classes == 1 and with_only(dynamics, acting, mixes))
        )
        parallel, example = dynamics.update == "parallel", (self.start, timeline.highest)
        light = theory if parallel else light_form(theory)

        def compiled(function: Callable[..., Any], form: Form) -> Callable[..., Any]:
            code = functools.cache(lambda: executable(function, (form,), example))
            return lambda y, rates: jax.tree.map(np.asarray, code()(y, rates))

        self.read = compiled(_read, theory)
        filling = self.read(*example)[1]
        neighbours = 2 * len(theory.cluster.lattice.bonds) / theory.cluster.lattice.classes
        self.motion = Motion(
            change=compiled(_change, light),
            jacobian=compiled(_jacobian, light),
            moves=neighbours * (theory.cluster.sites + 1),
            parallel=parallel,
            floor=floor_for(filling, timeline),
            shares=None if self.is_unique else theory.total_filling(dynamics.lattice.cell).dot,
        )

    def as_tables(self, y: np.ndarray) -> np.ndarray:
        return np.where(y > 0, np.log(np.where(y > 0, y, 1)), NEVER)

    def from_tables(self, tables: np.ndarray) -> np.ndarray:
        return np.exp(tables)

    def random(self, filling: np.ndarray) -> np.ndarray:
        return self._start(self._inputs._replace(filling=filling, log_table=None))

    def guess(self) -> np.ndarray:
        return self.start

    def holds_shock(self, y: np.ndarray) -> bool:
        return False

    def _start(self, inputs: Inputs) -> np.ndarray:
        table = np.exp(np.asarray(executable(_start, (self._theory,), (inputs,))(inputs)))
        return np.where(table > LIFTED_ZERO, table, 0)


def _start(theory: Form, inputs: Inputs) -> Array:
    return starting_table(theory, inputs).values


def _change(theory: Form, table: Array, rates: Array) -> Array:
    """dP/dt, with a term that damps round-off in the overlaps and in the total probability.

    The closure could otherwise amplify that round-off.
    """
    dynamics, sound = theory.dynamics, reconciled(theory, table)
    parts = jnp.split(sound, list(theory.cluster.starts(theory.states).values())[1:])
    sound = jnp.concatenate([part / part.sum() for part in parts])
    by_rule = factors_from(dynamics, rates[:, list(dynamics.rate_index)], jnp).reshape(
        -1, len(dynamics.rules)
    )
    factors = by_rule[:, np.unique(dynamics.rate_index, return_index=True)[1]].ravel()
    damping = 1 if dynamics.update == "parallel" else 2 * rates.max()
    return theory.change(log_of(sound), log_of(factors)) + damping * (sound - table)


def _jacobian(theory: Form, table: Array, rates: Array) -> Array:
    """∂(dP/dt)/∂P. A probability of 0 is raised a little, since its log has no derivative."""
    least = jnp.maximum(1e-20 * jnp.where(table > 0, table, 1).min(), 1e-150)
    return jnp.asarray(jax.jacfwd(_change, 1)(theory, jnp.maximum(table, least), rates))


def _read(theory: Form, table: Array, rates: Array) -> tuple[Array, Array]:
    found = observe(theory, log_of(table), rates[0], jnp.zeros(()), followed=True)
    return found["frequencies"], found["filling"]
