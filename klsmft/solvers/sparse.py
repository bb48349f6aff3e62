"""Sparse linear systems A x = b: by LU factors, or by GMRES where those would be costly.

The factors of a banded matrix are as sparse as the matrix, but those of a network fill in. On a
plane network they stay affordable if the unknowns are eliminated in a good order. On a random
network no order helps, and GMRES is used, with the factors of the diagonal blocks.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, spilu, splu

FULL_PRECISION = 1e-9
"""The relative residual at which GMRES stops, unless less is asked for."""
_SYMMETRIC = {"SymmetricMode": True}


def factors(matrix: Any, **options: Any) -> Any:
    """SciPy's LU factors. The diagonal is kept as the pivot unless it is small."""
    return splu(matrix, diag_pivot_thresh=0.01, relax=1, panel_size=1, **options)


def elimination_ranks(joined: Any) -> np.ndarray:
    """When to eliminate each node of this graph, by the rule of minimum degree."""
    pattern = sparse.csc_array((joined + joined.T) != 0, dtype=float)
    dominant = sparse.csc_array(sparse.diags_array(2 * pattern.sum(0) + 1) - pattern)
    # SciPy gives its ordering only with factors, so ask for some that drop nearly every entry.
    return np.asarray(spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", options=_SYMMETRIC).perm_c)


class Direct:
    """By LU factors. ``order`` lists the first unknowns as they are to be eliminated.

    Each of the ``refinements`` is a step x ← x + A⁻¹ (b - A x).
    """

    def __init__(self, matrix: Any, order: np.ndarray | None = None, refinements: int = 0) -> None:
        self._matrix, self._refinements = matrix, refinements
        self._order: Any = slice(None)
        if order is None:
            self._lu = factors(matrix)
        else:
            self._order = np.append(order, np.arange(len(order), matrix.shape[0]))
            permuted = matrix[:, self._order][self._order]
            self._lu = factors(permuted, permc_spec="NATURAL", options=_SYMMETRIC)

    def solve(self, right: np.ndarray, transpose: str = "N", tolerance: float = 0) -> np.ndarray:
        """x of A x = b, or with ``"T"`` of Aᵀ x = b. It is as precise whatever the tolerance."""
        x = self._unrefined(right, transpose)
        for _ in range(self._refinements):
            reached = x @ self._matrix if transpose == "T" else self._matrix @ x
            x += self._unrefined(right - reached, transpose)
        return x

    def _unrefined(self, right: np.ndarray, transpose: str) -> np.ndarray:
        x = np.empty(right.shape)
        x[self._order] = self._lu.solve(right[self._order], transpose)
        return x


class ByBlocks:
    """By GMRES, preconditioned with the diagonal blocks; if that fails, by ``direct()``.

    ``blocks`` numbers the block of each row. Any further rows belong to every block.
    """

    def __init__(self, matrix: Any, blocks: np.ndarray, direct: Callable[[], Direct]) -> None:
        self._matrix, self._direct, entries = matrix, functools.cache(direct), matrix.tocoo()
        blocks = np.pad(blocks, (0, matrix.shape[0] - len(blocks)), constant_values=-1)
        row, column = blocks[entries.row], blocks[entries.col]
        kept = (row == column) | (row < 0) | (column < 0)
        within = entries.data[kept], (entries.row[kept], entries.col[kept])
        self._of_blocks = factors(sparse.csc_array(within, matrix.shape))

    def solve(self, right: np.ndarray, transpose: str = "N", tolerance: float = 0) -> np.ndarray:
        """As for `Direct`, until the residual is ``tolerance`` times the right side."""
        matrix = self._matrix.T if transpose == "T" else self._matrix
        scale = np.sqrt(matrix.power(2).sum(1))  # so that every equation counts alike

        def roughly(y: np.ndarray) -> np.ndarray:
            return np.asarray(self._of_blocks.solve(y * scale, transpose))

        operator = LinearOperator(matrix.shape, lambda y: matrix @ roughly(y) / scale, dtype=float)
        rtol = max(tolerance, FULL_PRECISION)
        found, failed = gmres(operator, right / scale, rtol=rtol, restart=80, maxiter=20)
        return self._direct().solve(right, transpose) if failed else roughly(found)
