"""A number with its error."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value with its error, as simulations, fits and extrapolations give them.

    It prints to the digits that the error justifies, so 0.15905(3) is 0.15905 ± 0.00003. Indexing
    it indexes both arrays, and ``float`` gives the value.

    Args:
        value: a float, or an array.
        error: of the same shape. From a simulation it is one standard error.

    Example:
        >>> Estimate(0.159048, 0.000031)
        0.15905(3)
        >>> Estimate(2.0324e-6, 1.2e-9)
        2.0324(12)e-06
        >>> Estimate(0.0, 2e-6)
        0 ± 2e-06
    """

    value: Any
    """The estimated value, a float or an array."""
    error: Any
    """The error of the value, in the same units and shape."""

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(np.asarray(self.value)[index], np.asarray(self.error)[index])

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if np.ndim(self.value) == 0:
            return _concise(float(self.value), float(self.error))
        value, error = (np.ravel(a) for a in np.broadcast_arrays(self.value, self.error))
        places = np.arange(value.size).reshape(np.shape(self.value))
        return np.array2string(places, formatter={"int": lambda i: _concise(value[i], error[i])})


def float_if_single(array: Any) -> Any:
    """A float in place of an array without axes."""
    return array if np.ndim(array) else float(array)


def stacked(parts: Iterable[Any]) -> Any:
    """Arrays, or estimates, side by side on a new last axis."""
    if not isinstance((listed := list(parts))[0], Estimate):
        return np.stack(listed, axis=-1)
    return Estimate(stacked(each.value for each in listed), stacked(each.error for each in listed))


def _concise(value: float, error: float) -> str:
    """The value, with the error of its last digits in brackets."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 1e-17 * abs(value)):
        return f"{value:.10g}(0)" if error == 0 else f"{value:.10g} ± {error:.2g}"
    size = max(abs(value), error)
    if not 1e-4 <= size < 1e6:
        exponent = math.floor(math.log10(size))
        digits = _concise(*(float(Decimal(number).scaleb(-exponent)) for number in (value, error)))
        is_zero = float(digits.partition("(")[0].partition(" ")[0]) == 0
        return f"0 ± {error:.2g}" if is_zero else f"{digits}e{exponent:+03d}"
    # One digit of the error, or two where the first is a 1 and rounding would distort it.
    decimals = -math.floor(math.log10(error))
    if error * 10.0**decimals < 1.95:
        decimals += 1
    decimals = max(decimals, 0)
    return f"{value:z.{decimals}f}({round(error * 10.0**decimals)})"
