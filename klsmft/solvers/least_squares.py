"""Linear least squares with bounds, whose cost is linear in the size if the matrix is banded."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

_FEW_COLUMNS = 300
"""Up to this many, or if a quarter of the entries are filled, dense algebra is the faster."""
_ROUNDS, _ROUNDS_THAT_RELEASE = 12, 4

Inverse = Callable[[np.ndarray], np.ndarray]


def bounded_least_squares(
    a: Any, b: np.ndarray, bounded: Any, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Approximately the x that minimises |Ax - b|², with low ≤ Cx ≤ high, where C is ``bounded``.

    A row of C that would cross its bound is held there by a Lagrange multiplier λ, which moves x by
    (AᵀA)⁻¹ Cᵀλ. So one factorisation is enough for every choice of those rows.

    >>> one = sparse.eye_array(2, format="csr")
    >>> bounded_least_squares(one, np.array([3.0, 0.5]), one, -np.ones(2), np.ones(2))
    array([1. , 0.5])
    """
    dense = a.shape[1] <= _FEW_COLUMNS or a.nnz > a.shape[0] * a.shape[1] / 4
    free, inverse = (_by_qr if dense else _by_normal_equations)(a.tocsr(), b)
    x, side = free, np.zeros(len(low))
    held, moves = np.zeros(0, int), np.zeros((len(free), 0))
    for turn in range(_ROUNDS):
        reached = bounded @ x
        crossing = (side == 0) & (np.maximum(low - reached, reached - high) > 1e-3 * (high - low))
        if not crossing.any() and side[held].all():
            break
        new, kept = np.flatnonzero(crossing), side[held] != 0
        side[new] = np.where(reached > high, 1, -1)[new]
        held = np.append(held[kept], new)
        moves = np.hstack([moves[:, kept], inverse(bounded[new].T.toarray())])
        coupling, ends = bounded[held] @ moves, np.where(side > 0, high, low)[held]
        coupling += np.diag(1e-12 * np.diag(coupling))
        multipliers = np.linalg.solve(coupling, ends - bounded[held] @ free)
        x = free + moves @ multipliers
        if turn < _ROUNDS_THAT_RELEASE:
            side[held[multipliers * side[held] > 0]] = 0
    return x


def _by_qr(a: Any, b: np.ndarray) -> tuple[np.ndarray, Inverse]:
    """The x without bounds, and the function that multiplies by (AᵀA)⁻¹."""
    r = np.asarray(np.linalg.qr(np.c_[a.toarray(), b], mode="r"))[: a.shape[1]]
    inverse = functools.partial(linalg.cho_solve, (r[:, :-1], False), check_finite=False)
    return linalg.solve_triangular(r[:, :-1], r[:, -1], check_finite=False), inverse


def _by_normal_equations(a: Any, b: np.ndarray) -> tuple[np.ndarray, Inverse]:
    """As `_by_qr`, by sparse LU. A row with many entries would fill AᵀA, so it borders it."""
    count, full = a.shape[1], np.diff(a.indptr) > a.shape[1] / 2
    thin, border = a[~full], a[full]
    matrix = sparse.block_array(
        [[thin.T @ thin, border.T], [border, -sparse.eye_array(full.sum())]], format="csr"
    )
    order = np.argsort(np.diff(matrix.indptr) > count / 2, kind="stable")  # the full ones last
    factors, back = splu(matrix[order][:, order].tocsc(), "NATURAL", 0), np.argsort(order)[:count]

    def inverse(right: np.ndarray) -> np.ndarray:
        padded = np.concatenate([right, np.zeros((full.sum(), *right.shape[1:]))])
        return np.asarray(factors.solve(padded[order])[back])

    x = factors.solve(np.append(b[~full] @ thin, b[full])[order])[back]
    return x + inverse((b - a @ x) @ a), inverse
