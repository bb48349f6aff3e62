"""Where the 2D KLS model orders, so that theories of its uniform phase do not apply.

The linear stability of the closed equations is checked first. These curves add two cases that it
misses: a state that is stable to small waves but not to droplets, and T near 0, where round-off
hides all growth.

Two things here are exact, both without a field: Onsager's critical temperature, and Yang's
coexistence curve for attraction. The rest are smooth curves through simulations of small lattices
with Metropolis rates. They are good to about 10% in temperature: for a warning, not for a paper.
"""

import math
from typing import Any

import numpy as np

from klsmft.errors import InputError, share_of_points
from klsmft.models.values import as_values, is_traced

_ONSAGER = 2 / math.log(1 + math.sqrt(2))

_SATURATED_SHIFT = 0.41
"""An infinite field raises the critical temperature of the attractive gas by this share."""

_MELTING_FIELD = 4.2
"""In units of |J|: a stronger field destroys the checkerboard even at T = 0."""

_CHECKERBOARD_RANGE = 0.14
"""The checkerboard survives this far from half filling, at T = 0."""


def critical_temperature(J: Any = 1.0) -> Any:
    """Onsager's critical temperature of the 2D KLS model, ``T_c = 2|J| / ln(1 + √2)``.

    It is exact on the square lattice at half filling and E = 0. Below it the gas separates into two
    phases (J > 0) or forms a checkerboard (J < 0). A field raises the first transition, by up to
    about 41%, and lowers the second.

    Args:
        J: the coupling of `KLS`, of either sign; a number or an array.

    Returns:
        T_c, in the units of J and with its shape.

    Example:
        >>> print(f"{critical_temperature(J=-1):.6f}")
        2.269185
    """
    J = as_values("J", J)
    if not is_traced(J) and not np.isfinite(J).all():
        raise InputError(f"J must be finite, got {np.asarray(J)[~np.isfinite(J)][0]:g}")
    return _ONSAGER * abs(J)


def ordering_temperature(J: Any, E: Any, density: Any) -> np.ndarray:
    """An estimate of the temperature below which the gas is not uniform; 0 if it always is."""
    J, E, density = np.broadcast_arrays(J, E, density)
    with np.errstate(all="ignore"):  # J = 0, a strong field and c = 0 all come out right
        field, excess = np.where(J == 0, 0, abs(E / J)), 2 * density - 1
        # The two phases have |2c - 1| = (1 - sinh(2J/T)^-4)^(1/8).
        coexistence = 2 / np.arcsinh((1 - excess**8) ** -0.25) / _ONSAGER
        separation = coexistence * (1 + _SATURATED_SHIFT * np.tanh(field / 4))
        margin = 1 - (field / _MELTING_FIELD) ** 2 - (excess / 2 / _CHECKERBOARD_RANGE) ** 2
    return critical_temperature(J) * np.where(J > 0, separation, np.sqrt(np.maximum(margin, 0)))


def ordering_caveat(J: Any, E: Any, T: Any, density: Any, among: Any) -> str | None:
    """The text of a warning if any point flagged in ``among`` lies in the ordered phase."""
    J, E, T, density = np.broadcast_arrays(J, E, T, density)
    boundary = ordering_temperature(J, E, density)
    ordered = (boundary > T) & among
    if not ordered.any():
        return None
    J, E, T, c, boundary = (values[ordered][0] for values in (J, E, T, density, boundary))
    exact = E == 0 and (J > 0 or c == 0.5)
    return (
        f"at J = {J:g}, E = {E:g}, T = {T:g}, density = {c:g}"
        + share_of_points(ordered)
        + f" the 2D gas {'separates into two phases' if J > 0 else 'orders as a checkerboard'} "
        + (f"below T = {boundary:.4g}" if exact else f"below T ≈ {boundary:.2g} (a rough estimate)")
        + ": this is the uniform phase, so "
        + 'give period="auto" with a cluster that orders, or ' * bool(J < 0)
        + "simulate instead"
    )
