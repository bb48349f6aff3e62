"""The `terms` of one position, laid round a short ring in JAX.

`chain_equations` does the same for chains of any length. This form is for a fixed window that is
evaluated thousands of times, or differentiated along with something else.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.theory.sparse import terms
from klsmft.theory.sparse.tables import Tables


def changes_on_ring(layout: Tables, tables: Array, factors: Array, sites: int) -> Array:
    """``[site, word]``: dP/dt on the first few sites, from ``factors[site, factor]``."""
    made = terms.changes(layout.dynamics, layout.n, True)
    conditionals = layout.conditionals(jnp.maximum(tables, 0), jnp)
    kinds = [jnp.ones((len(tables), 1)), tables, conditionals, factors]
    starts = np.cumsum([0, *(each.shape[1] for each in kinds)])
    # `[sum, place]`: its terms. A sum with fewer than the others is filled up with zeros.
    counts = np.bincount(made.sum, minlength=made.sums)
    present = np.arange(counts.max()) < counts[:, None]
    term = np.zeros(present.shape, int)
    term[present] = np.argsort(made.sum, kind="stable")
    coefficients = (made.coefficient[term] * present * 1.0)[..., None]
    kind, offset, index = made.look_ups[term].transpose(3, 2, 0, 1)
    wanted = np.stack([offset, starts[kind] + index], -1).reshape(-1, 2)
    distinct, which = np.unique(wanted, axis=0, return_inverse=True)
    values = jnp.hstack(kinds)[(distinct[:, :1] + np.arange(sites)) % len(tables), distinct[:, 1:]]

    # In a loop, or XLA would work out the conditionals anew for each look-up.
    def multiply(products: Array, look_up: Array) -> tuple[Array, None]:
        return products * values.at[look_up].get(mode="promise_in_bounds"), None

    start = jnp.broadcast_to(coefficients, (*term.shape, sites))
    return jax.lax.scan(multiply, start, jnp.reshape(which, kind.shape))[0].sum(1).T
