"""(K + s M) x = b for many s, with few factorisations.

With A = K + s₀ M factorised, the equation is (1 + (s - s₀) A⁻¹M) x = A⁻¹b. So one Krylov space of
A⁻¹M solves it for every s, and soonest for those near s₀. The others get an s₀ of their own.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from klsmft.solvers.sparse import factors

_SMALL = 40
"""A system of up to this many equations is solved directly for each s."""
_LONGEST_BASIS = 40
_TOLERANCE = 1e-11


def solve_shifted(K: Any, M: Any, b: np.ndarray, shifts: np.ndarray, readings: Any) -> np.ndarray:
    """``[shift, reading]``: x @ readings. The matrices may be sparse. NaN where one is singular."""
    if len(b) <= _SMALL:
        K, M = (x.toarray() if sparse.issparse(x) else x for x in (K, M))
        try:
            return np.asarray(np.linalg.solve(K + shifts[:, None, None] * M, b + 0j) @ readings)
        except np.linalg.LinAlgError:
            return np.full((len(shifts), readings.shape[1]), np.nan + 0j)
    found, left = np.full((len(shifts), readings.shape[1]), np.nan + 0j), np.argsort(abs(shifts))
    while left.size:
        # Low frequencies all go with the lowest. Above those, s₀ is put amid the next few.
        own = 0 if left.size == len(shifts) else min(left.size // 2, 4)
        try:
            solve = factorised(K + shifts[left[own]] * M)
        except RuntimeError:
            left = np.delete(left, own)
            continue
        solved, weights, basis = _arnoldi(solve, M, b, shifts[left] - shifts[left[own]])
        found[left[solved]] = weights @ (basis @ readings)
        solved[own] = True
        left = left[~solved]
    return found


def factorised(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The function b → A⁻¹ b. A matrix that is exactly singular raises `RuntimeError`."""
    if sparse.issparse(matrix):
        return factors(matrix.tocsc()).solve
    lu, pivots, singular = linalg.get_lapack_funcs("getrf", (matrix,))(matrix)
    if singular:
        raise RuntimeError("the matrix is singular")
    return functools.partial(linalg.lu_solve, (lu, pivots), check_finite=False)


def _arnoldi(
    solve: Callable[[np.ndarray], np.ndarray], M: Any, b: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For which s - s₀ it converges; and their x, as weights ``[solved, vector]`` of a basis.

    With H the Hessenberg matrix, the residual is 1 / |p|, where the row p with p₀ = 1 solves
    p (1 + (s - s₀) H) = 0. Each step adds one entry to p.
    """
    basis, small = (
        np.zeros((_LONGEST_BASIS + 1, len(b)), complex),
        np.zeros((_LONGEST_BASIS + 1,) * 2, complex),
    )
    first = solve(b + 0j)
    basis[0] = first / ((norm := np.linalg.norm(first)) or 1)
    rows = np.zeros((_LONGEST_BASIS + 1, len(offsets)), complex)
    rows[0], solved, count = 1, offsets == 0, 1
    with np.errstate(all="ignore"):
        while not solved.all() and count <= _LONGEST_BASIS:
            new, known = solve(M @ basis[count - 1]), basis[:count]
            for _ in range(2):
                overlaps = np.conj(known @ new.conj())
                small[:count, count - 1] += overlaps
                new -= overlaps @ known
            small[count, count - 1] = length = np.linalg.norm(new)
            basis[count] = new / (length or 1)
            total = rows[count - 1] + offsets * (small[:count, count - 1] @ rows[:count])
            residual = abs(offsets) * length / abs(total)
            rows[count] = np.where(solved, 0, -total / (offsets * length))
            solved, count = solved | (residual < _TOLERANCE), count + 1
    count = max(count - 1, 1)
    matrices = np.eye(count) + offsets[solved, None, None] * small[:count, :count]
    return solved, np.linalg.solve(matrices, norm * np.eye(count)[0] + 0j), basis[:count]
