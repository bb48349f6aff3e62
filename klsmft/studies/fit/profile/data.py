"""One measured profile, and how far a calculated one is from it."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.special import xlogy

from klsmft.errors import InputError, PhysicsWarning, warn, whole_number
from klsmft.models.values import check_chain_length
from klsmft.studies.tables.messages import listed

NOMINAL_ERROR = 1e-6
"""The weight of densities that have no errors is that of this error, as a share of their mean."""
ASSUMED_ERROR = 0.01
"""The error of a density, as a share of the mean, if neither the data nor the residuals give one.
"""

_NOMINAL_MEAN_ERROR = 1e-4
"""As `NOMINAL_ERROR`, for the mean density that goes with counts."""


class Rows(NamedTuple):
    """Misfits, in units of their standard errors, and their derivatives.

    Counts have an unknown *depth*: the number of reads that a unit of density gives. It is kept at
    its likeliest value, at which the expected reads add up to the measured ones.
    """

    values: np.ndarray
    by_density: sparse.csr_array
    """``[row, site]``: ∂(misfit)/∂ρ at a fixed depth."""
    by_depth: np.ndarray
    """``[row]``: ∂(misfit)/∂ ln(depth)."""
    depth_by_density: np.ndarray
    """``[site]``: ∂ ln(likeliest depth)/∂ρ."""

    def jacobian(self, slopes: Any) -> np.ndarray:
        """The dense Jacobian ``[row, direction]``, from the sparse ∂ρ/∂z ``[site, direction]``."""
        through_depth = np.outer(self.by_depth, self.depth_by_density @ slopes)
        return np.asarray((self.by_density @ slopes).toarray() + through_depth)

    def followed_by(self, values: np.ndarray, by_density: Any) -> "Rows":
        """These rows and then further ones, which do not depend on the depth."""
        return self._replace(
            values=np.append(self.values, values),
            by_density=sparse.vstack([self.by_density, by_density], "csr"),
            by_depth=np.pad(self.by_depth, (0, len(values))),
        )


@dataclass(frozen=True, eq=False)
class Measured:
    """The data of one chain, with their replicates merged."""

    density: np.ndarray
    """``[site]``, NaN where masked. Counts are scaled to the mean density."""
    error: np.ndarray
    has_errors: bool
    """False if `error` is only the stand-in `NOMINAL_ERROR`."""
    mean: float | None
    """The mean density, if it was given as a measurement of its own."""
    mean_error: float
    conflicts: np.ndarray
    """``[site]``: True where the density was measured, but no rates could explain it."""
    reads: np.ndarray | None = None
    """The counts summed over replicates, and divided by variance / mean to scatter as Poisson's."""
    exposure: np.ndarray | None = None
    """``[site]``: the expected `reads` are proportional to exposure × density."""

    @property
    def seen(self) -> np.ndarray:
        """The sites that are neither masked nor in conflict."""
        return np.asarray(~np.isnan(self.density) & ~self.conflicts)

    @property
    def typical(self) -> float:
        """The mean density: as it was given, or else over the sites that are seen."""
        return self.mean or float(self.density[self.seen].mean())

    @property
    def presumed(self) -> np.ndarray:
        """The density, with a guess at each site that is not seen.

        The guess is the mean density. For a peak in conflict, which may or may not be real, it is
        the geometric mean of that and the peak's height.
        """
        height = np.clip(np.nan_to_num(self.density), self.typical, 1)
        return np.where(self.seen, self.density, np.sqrt(self.typical * height))

    @property
    def noise(self) -> float:
        """The expected size of a misfit, in units of `error`, before any residuals are known."""
        return 1.0 if self.has_errors else ASSUMED_ERROR / NOMINAL_ERROR

    def scaled_to(self, density: np.ndarray) -> "Measured":
        """Rescale counts to have the given mean, if the sites in conflict hold this ``density``.

        The sites that are seen keep at least a tenth of the particles.
        """
        if self.mean is None or not self.conflicts.any():
            return self
        whole = self.mean * (self.seen | self.conflicts).sum()
        rest = max(whole - density[self.conflicts].sum(), whole / 10)
        factor = rest / max(self.density[self.seen].sum(), 1e-300)
        return replace(self, density=factor * self.density, error=factor * self.error)

    @property
    def stated_error(self) -> np.ndarray:
        """The error to report: NaN if the data have none."""
        return self.error * (1 if self.has_errors else math.nan)

    @property
    def measurements(self) -> int:
        """The number of independent measurements. Counts lose one to their unknown depth."""
        return int(self.seen.sum()) + (self.mean is not None) - (self.reads is not None)

    def misfit(self, density: np.ndarray, pearson: bool = False) -> Rows:
        """The misfit of a calculated density: a row for each site that is seen, and one for a mean.

        For counts the squares add up to the Poisson deviance, so that least squares is maximum
        likelihood. With ``pearson`` they add up to χ² instead, and JᵀJ is the Fisher information.
        """
        seen, depth_by_density = self.seen, np.zeros(len(density))
        if self.reads is None or self.exposure is None:
            values = ((density - self.density) / self.error)[seen]
            slope, by_depth = 1 / self.error[seen], 0 * values
        else:
            reads, shares = self.reads[seen], (self.exposure * density)[seen] + 1e-300
            expected = reads.sum() * shares / shares.sum()
            values, by_depth = (_pearson if pearson else _deviance)(reads, expected)
            slope = by_depth * self.exposure[seen] / shares
            depth_by_density[seen] = -self.exposure[seen] / shares.sum()
        picked = sparse.eye_array(len(density), format="csr")[seen]
        rows = Rows(values, (picked * slope[:, None]).tocsr(), by_depth, depth_by_density)
        if self.mean is None:
            return rows
        among = seen | self.conflicts if seen.any() else ~seen
        off = (density[among].mean(keepdims=True) - self.mean) / self.mean_error
        return rows.followed_by(off, sparse.csr_array([among / among.sum() / self.mean_error]))


def _pearson(reads: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(μ - k) / √μ for k reads where μ are expected, and the expected slopes in ln μ."""
    return (expected - reads) / np.sqrt(expected), np.sqrt(expected)


def _deviance(reads: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """±√(2 (μ - k + k ln(k/μ))) for k reads where μ are expected, and the slopes in ln μ."""
    excess = expected - reads
    size = np.sqrt(2 * np.maximum(excess + xlogy(reads, reads / expected), 1e-300))
    slope = np.where(abs(excess) < 1e-4 * reads, np.sqrt(expected), abs(excess) / size)
    return excess / slope, slope


def measured(
    densities: Any, error: Any, counts: Any, mean: Any, mean_error: Any, mask: Any, size: Any
) -> Measured:
    """Check what `fit_profile` is given for one chain, and merge the replicates."""
    size = None if size is None else check_chain_length(whole_number("size", size, 1))
    if counts is not None and (densities is not None or error is not None):
        raise InputError("give densities with their errors, or counts, not both")
    if densities is not None and np.ndim(densities) == 0 and mean is None:
        densities, error, mean, mean_error = None, None, densities, error
    known = None if mean is None else _positive("mean_density", mean)
    if mean_error is None:
        spread = (NOMINAL_ERROR if counts is None else _NOMINAL_MEAN_ERROR) * (known or 0)
    else:
        spread = _positive("the error of the mean density", mean_error)
    if densities is None and counts is None:
        if known is None or size is None:
            raise InputError(
                "give densities, or counts; or a mean_density for a chain of known size"
            )
        if masked_sites(mask, (1, size)).any():
            raise InputError("a mask needs densities or counts: a mean alone is over all sites")
        blank = np.full(size, math.nan)
        return Measured(blank, blank, mean_error is not None, known, spread, np.zeros(size, bool))
    values = _replicates(densities, counts, mask)
    if size not in (None, values.shape[1]):
        raise InputError(f"the profile has {values.shape[1]} sites, and the chain {size}")
    no_conflicts = np.zeros(values.shape[1], bool)
    if counts is None:
        if known is not None:
            raise InputError("densities have a mean of their own: mean_density is for counts")
        return Measured(*_merged(values, error), None, 0.0, no_conflicts)
    if known is None:
        raise InputError("counts give only the profile's shape: give its mean_density too")
    reads, exposure = _pooled(values)
    with np.errstate(invalid="ignore"):
        scale = known / np.nanmean(reads / exposure)
    per_read = scale / np.where(exposure > 0, exposure, math.nan)
    errors = per_read * np.sqrt(np.maximum(reads, 1))
    return Measured(per_read * reads, errors, True, known, spread, no_conflicts, reads, exposure)


def sites_in(chosen: Any) -> str:
    """For a message, the sites at which ``chosen`` is true, counted from 0.

    >>> sites_in(np.array([0, 1, 1, 1, 0, 1], bool))
    'sites 1 to 3, 5'
    """
    edges = np.flatnonzero(np.diff(np.pad(chosen * 1, 1))).reshape(-1, 2)
    runs = [f"{first}" + f" to {stop - 1}" * int(stop > first + 1) for first, stop in edges]
    return f"site{'s' * int(chosen.sum() > 1)} {listed(runs)}"


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        return np.ma.filled(np.ma.asarray(given, float), math.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, got {given!r:.60}") from None


def _positive(name: str, given: Any) -> float:
    if (value := _numbers(name, given)).ndim or not 0 < value < math.inf:
        raise InputError(f"{name} must be one positive number, got {given!r:.60}")
    return float(value)


def _replicates(densities: Any, counts: Any, mask: Any) -> np.ndarray:
    """The densities or else the counts, as ``[replicate, site]`` with NaN where masked."""
    name, given = ("counts", counts) if densities is None else ("densities", densities)
    values = np.atleast_2d(_numbers(name, given)).copy()
    if values.ndim > 2 or np.isinf(values).any():
        raise InputError(f"{name} must be finite, and shaped [site] or [replicate, site]")
    if counts is not None and (negative := (values < 0).any(0)).any():
        raise InputError(f"the counts are negative at {sites_in(negative)}")
    values[masked_sites(mask, values.shape)] = math.nan
    if not np.nansum(values) > 0:
        raise InputError(f"the {name} are all zero or masked")
    return values


def _merged(values: np.ndarray, error: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """The weighted mean of the replicates, its error, and False if that error is only nominal.

    Without given errors, the error follows from the scatter of the replicates, if they have any.
    """
    seen, typical = ~np.isnan(values), np.nanmean(values)
    errors = np.full(values.shape, NOMINAL_ERROR * typical)
    if error is not None:
        if (given := _numbers("error", error)).shape not in ((), values.shape[1:], values.shape):
            raise InputError(f"error has shape {given.shape}, and the densities {values.shape}")
        errors[:] = given
        # A site at which nothing was ever seen has no scatter either.
        errors[(errors == 0) & (values == 0)] = errors[errors > 0].min(initial=math.inf)
        if (bad := (seen & ~((errors > 0) & (errors < math.inf))).any(0)).any():
            raise InputError(f"error must be positive and finite, but is not at {sites_in(bad)}")
    with np.errstate(all="ignore"):
        weights = np.where(seen, errors**-2, 0)
        mean = np.nansum(weights * values, 0) / weights.sum(0)
        if error is None and np.nanmax(abs(values - mean)) > NOMINAL_ERROR * typical:
            variance = _variance(values, np.maximum(mean, 0) * seen, 1 / seen.sum(0))
            return mean, np.sqrt(variance.sum(0)) / seen.sum(0), True
        if error is None:  # an exact 0 would need an infinite rate
            errors = np.where(mean == 0, 1e-2, NOMINAL_ERROR) * typical + 0 * mean
            return mean, errors, False
        return mean, weights.sum(0) ** -0.5 + 0 * mean, True


def _pooled(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Measured.reads` and `Measured.exposure`, from counts ``[replicate, site]``.

    The expected counts are depth[replicate] × shape[site]. The scatter about them gives the
    dispersion, variance / mean, which is at least 1 for whole numbers.
    """
    counts = counts[np.nansum(counts, 1) > 0]
    seen, reads, depth = ~np.isnan(counts), np.nansum(counts, 0), np.ones(len(counts))
    for _ in range(100):  # iterative proportional fitting
        shape = reads / np.maximum(depth @ seen, 1e-300)
        depth = np.nansum(counts, 1) / (seen @ shape)
    exposure, whole = depth @ seen, (counts[seen] % 1 == 0).all()
    expected, dispersion = np.outer(depth, shape) * seen, np.ones(len(reads))
    if np.nanmax(abs(counts - expected)) > 1e-9 * reads.max():
        variance = _variance(counts, expected, depth[:, None] / np.maximum(exposure, 1e-300), 1)
        dispersion = variance.sum(0) / np.maximum(reads, 1e-300)
        dispersion = np.maximum(dispersion, 1 if whole else dispersion[reads > 0].min())
    elif not whole:
        message = "the counts are not whole numbers: if they were rescaled, the errors are wrong"
        warn(message, PhysicsWarning)
    return reads / dispersion, exposure / dispersion


def _variance(
    values: np.ndarray, expected: np.ndarray, leverage: np.ndarray, lowest: int = 0
) -> np.ndarray:
    """The variance of each value, as a + b μ + c μ² in its expectation μ.

    The coefficients are not negative, and are fitted to the scatter of all replicates. ``leverage``
    is each value's share in its own expectation. ``lowest`` is the lowest power of μ.
    """
    leverage, seen = np.broadcast_to(leverage, values.shape), ~np.isnan(values)
    used = seen & (leverage < 1 - 1e-9) & (expected > 0)
    squares = (values - expected)[used] ** 2 / (1 - leverage[used])
    relative = np.where(seen, expected, 0) / expected[used].mean()
    powers = relative[..., None] ** np.arange(lowest, 3)
    variance = np.full(values.shape, squares.mean())
    for _ in range(8):
        weight = 1 / (variance[used] + 1e-3 * squares.mean())
        variance = powers @ nnls(powers[used] * weight[:, None], squares * weight)[0]
    return np.asarray(np.maximum(variance, variance[used].min() * (lowest == 0)) * seen)


def masked_sites(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    """``[replicate, site]``: True where left out, from a flag for each site or a list of sites.

    Flags are True and False, or 1 and 0. They cannot be confused with a list of sites, which would
    have to name the sites 0 and 1 over and over.

    >>> masked_sites([0, 0, 1, 1], (1, 4)), masked_sites([0, -1], (1, 4))
    (array([[False, False,  True,  True]]), array([[ True, False, False,  True]]))
    """
    size, masked = shape[-1], np.zeros(shape, bool)
    if mask is None or mask is False or mask is np.ma.nomask:
        return masked
    refusal = InputError(
        f"mask must list sites from 0 to {size - 1}, or have a flag for each of the {size} sites "
        f"that is True or 1 at those to leave out, got {mask!r:.60}"
    )
    try:
        given = np.asarray(mask)
        values = np.squeeze(given.astype(float))
    except (TypeError, ValueError, OverflowError):
        raise refusal from None
    if given.dtype.kind not in "biufO":
        raise refusal
    if values.shape in ((size,), shape) and np.isin(values, (0, 1)).all():
        return masked | (values == 1)
    # Flags of the wrong length, or of two other values, are not taken for sites.
    like_flags = values.size > 2 >= len(np.unique(values))
    like_flags |= any(isinstance(entry, bool | np.bool_) for entry in given.flat)
    on_the_chain = (values == np.round(values)) & (-size <= values) & (values < size)
    if like_flags or (values.ndim > 1 and values.size) or not on_the_chain.all():
        raise refusal
    masked[:, values.astype(int).ravel()] = True
    return masked
