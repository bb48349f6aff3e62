"""A sparse system whose factors would fill in, solved by GMRES with those of its blocks."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu


def factors(matrix: Any) -> Any:
    """Its LU factors. The diagonal is kept as the pivot unless it is small."""
    return splu(matrix, diag_pivot_thresh=0.01, relax=1, panel_size=1)


class ByBlocks:
    """It stands in for `factors`. ``blocks`` names that of each row; further rows are in all."""

    def __init__(self, matrix: Any, blocks: np.ndarray) -> None:
        self._matrix, entries = matrix, matrix.tocoo()
        blocks = np.pad(blocks, (0, matrix.shape[0] - len(blocks)), constant_values=-1)
        row, column = blocks[entries.row], blocks[entries.col]
        kept = (row == column) | (row < 0) | (column < 0)
        within = entries.data[kept], (entries.row[kept], entries.col[kept])
        self._of_blocks = factors(sparse.csc_array(within, matrix.shape))

    def solve(self, right: np.ndarray, transpose: str = "N") -> np.ndarray:
        """x of A x = b, or with ``"T"`` of its transpose."""
        matrix = self._matrix.T if transpose == "T" else self._matrix
        scale = np.sqrt(matrix.power(2).sum(1))  # so that every equation counts alike

        def roughly(y: np.ndarray) -> np.ndarray:
            return np.asarray(self._of_blocks.solve(y * scale, transpose))

        operator = LinearOperator(matrix.shape, lambda y: matrix @ roughly(y) / scale, dtype=float)
        found, failed = gmres(operator, right / scale, rtol=1e-9, restart=80, maxiter=20)
        return np.asarray(self._whole.solve(right, transpose)) if failed else roughly(found)

    @functools.cached_property
    def _whole(self) -> Any:
        return factors(self._matrix)
