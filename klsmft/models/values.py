"""Numbers and arrays that a user passes in."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from klsmft.errors import InputError, TooLargeError
from klsmft.lattices.graph import MAX_BONDS
from klsmft.lattices.lattice import CHAIN, Lattice
from klsmft.lattices.positions import spread

MAX_CHAIN = 100_000
MAX_AXES = 24


@jax.tree_util.register_pytree_node_class
class PerSite:
    """A parameter with a value for each site of a chain.

    A rule reads it at the leftmost site that it changes. On lanes, all lanes share the values. On a
    network it needs a value for each bond if a rule of two sites uses it, and otherwise one for
    each site. ``np.asarray`` gives the values back.

    Args:
        values: an array ``[..., site]``. Any leading axes broadcast with the other parameters.

    Example:
        >>> from klsmft import TASEP
        >>> rates = PerSite([1, 0.5, 2])
        >>> rates
        PerSite(3 sites)
        >>> TASEP(q=rates, alpha=0.3).size
        3
    """

    values: Any
    """The values, as a read-only array ``[..., site]``."""

    def __init__(self, values: Any) -> None:
        self.values = values.values if isinstance(values, PerSite) else as_values("PerSite", values)
        if not np.ndim(self.values) or not len(self):
            raise InputError(f"PerSite takes a list with a value for each site, got {values!r:.60}")
        if len(self) > MAX_BONDS:
            raise TooLargeError(f"a PerSite may have {MAX_BONDS:,} values, got {len(self):,}")

    def __len__(self) -> int:
        return int(self.values.shape[-1])

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"PerSite({len(self)} sites)"

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        """For JAX, which treats a `PerSite` as a pytree whose one leaf is its values."""
        return (self.values,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        """For JAX, the inverse of `tree_flatten`. It does not check the values."""
        made = object.__new__(cls)
        (made.values,) = leaves
        return made


def along_sites(value: Any, lattice: Lattice = CHAIN) -> Any:
    """A parameter as an array ``[..., position]``. Without a `PerSite` that axis has length 1."""
    if isinstance(value, PerSite):
        return spread(lattice, value.values)
    return array_module(value).asarray(value, float)[..., None]


def shape_of_points(value: Any) -> tuple[int, ...]:
    """A parameter's shape, without any axis for the sites."""
    return np.shape(value.values)[:-1] if isinstance(value, PerSite) else np.shape(value)


def is_traced(value: Any) -> bool:
    """Whether ``value`` is a tracer of ``jit``, ``grad`` or ``vmap``, with no number to check."""
    return isinstance(value.values if isinstance(value, PerSite) else value, jax.core.Tracer)


def array_module(*trees: Any) -> Any:
    """``jax.numpy`` if anything is traced; otherwise NumPy, which needs no compiling."""
    return jax.numpy if any(map(is_traced, jax.tree.leaves(trees))) else np


def sums_by(values: Any, groups: np.ndarray, count: int) -> Any:
    """``[..., group]``: the sums of ``values[..., k]``, by ``groups[k]``."""
    shape = (*values.shape[:-1], count)
    if is_traced(values):
        return jax.numpy.zeros(shape).at[..., groups].add(values)
    np.add.at((found := np.zeros(shape)).T, groups, values.T)
    return found


def without_derivatives(tree: Any) -> Any:
    """The pytree without its derivatives.

    Under ``grad`` that leaves plain numbers. Under ``jit`` or ``vmap`` they are still tracers.
    """

    def plain(leaf: Any) -> Any:
        value = jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf
        return value if is_traced(value) or value is leaf else np.asarray(value)

    return jax.tree.map(plain, tree)


def require_untraced(what: str, *trees: Any) -> None:
    """Refuse JAX's tracers where plain numbers are needed."""
    if array_module(trees) is not np:
        raise InputError(f"{what} cannot run under jit, grad or vmap: pass it plain arrays")


def as_values(name: str, value: Any) -> Any:
    """A float, a read-only float64 array, or a tracer as it is. NaN is refused."""
    if (kind := type(value).__name__) in ("PerSite", "Schedule"):
        raise InputError(f"{name} cannot be a {kind}: only a parameter of the model can")
    if is_traced(value):
        return value
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        return jax.numpy.asarray(value)
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries: give a number for each")
    try:
        if np.asarray(value).dtype.kind not in "iufO" or value is None:
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be a real number or an array of them, got {value!r:.60}"
        ) from None
    if array.ndim > MAX_AXES:
        raise TooLargeError(f"{name} is nested {array.ndim} deep, and the limit is {MAX_AXES}")
    if np.isnan(array).any():
        raise InputError(f"{name} must be a number, got NaN")
    array.flags.writeable = False
    return float(array) if array.ndim == 0 else array


def broadcast_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The common shape of named arrays."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"these shapes do not broadcast together: {listed}") from None


def as_times(times: Any, update: str, in_order: bool = True) -> Any:
    """Check times in sweeps, as `as_values`. With ``in_order`` they must never decrease."""
    if is_traced(times := as_values("times", times)):
        return times
    flat = np.ravel(times)
    if (bad := ~np.isfinite(flat) | (flat < 0)).any():
        raise InputError(f"times must be finite and at least 0, got {flat[bad][0]:g}")
    if in_order and (np.ndim(times) > 1 or not flat.size or (np.diff(flat) < 0).any()):
        raise InputError("times must be a list that is not empty, and never decreases")
    if update == "parallel" and (broken := flat[flat % 1 > 0]).size:
        raise InputError(f"under parallel update times must be whole numbers, got {broken[0]:g}")
    return times


def check_chain_length(sites: int) -> int:
    """Return the number of sites, or refuse it if it is beyond `MAX_CHAIN`."""
    if sites > MAX_CHAIN:
        raise TooLargeError(f"a chain may have {MAX_CHAIN:,} sites, got {sites:,}")
    return sites
