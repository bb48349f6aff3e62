"""Sites that no rates could explain. They are set aside, so that they do not spoil the others.

Some are impossible by themselves: a density is negative, or a stretch of one particle's width holds
more than one particle. Others conflict with a neighbour: particles queue before a peak, so the site
one width upstream cannot be empty, however fast it is. Such conflicts show only during the fit, as
misfits that no rate removes.
"""

import dataclasses

import numpy as np

from klsmft.errors import InputError
from klsmft.studies.fit.profile.data import Measured, sites_in
from klsmft.theory.sparse.density import Response

MAX_SIGMAS = 4.0
"""A site that is off by more standard errors than this is not explained."""
_LEAST_FREE_ENTRANCE = 0.1
"""The share of the time for which the entrance must be free, beyond doubt."""


def without_impossible(data: Measured, width: int, strictly: bool = False) -> Measured:
    """Set aside negative densities, and the highest site of each width with over one particle.

    Either must hold by more than `MAX_SIGMAS` errors. A peak that may close the entrance is set
    aside too, as it would allow no flux at all. With ``strictly``, every width that is more than
    nine tenths full loses its highest site, whatever its error.
    """
    length = len(data.density)
    if data.mean is not None and data.mean * length > -(-length // width):
        raise InputError(f"no rates give a mean density of {data.mean:g} at a width of {width}")
    data, window = set_aside(data, data.density + MAX_SIGMAS * data.error < 0), min(width, length)
    while True:
        density, error = (
            np.lib.stride_tricks.sliding_window_view(np.where(data.seen, x, 0), window)
            for x in (data.density, data.error)
        )
        margin = -_LEAST_FREE_ENTRANCE if strictly else MAX_SIGMAS * np.linalg.norm(error, axis=1)
        full = np.flatnonzero(density.sum(1) - margin > 1)
        closed = density[0].sum() + np.linalg.norm(error[0]) > 1 - _LEAST_FREE_ENTRANCE
        if closed and peak_at_entrance(data, width) is not None:
            full = np.append(full, 0)
        if not full.size:
            return data
        data = set_aside(data, np.isin(np.arange(length), full + density[full].argmax(1)))


def without_conflicting(data: Measured, near: Response, sites: np.ndarray) -> Measured:
    """Set aside the sites that would need a negative dwell time, to first order about ``near``.

    Reaching the data from that profile takes the change z = δρ / ρ, which multiplies the dwell
    times by 1 - Gz, where G is its `Response.basis`. A site with Gz > 1, by more than `MAX_SIGMAS`
    errors, is too empty for the site that blocks it most. Of these two, the one whose density is
    further from the mean is set aside.

    ``sites`` has the site of each direction z, or -1, as for `NewtonStep`.
    """
    if (sites < 0).all():
        return data
    own, rows, count = sites[sites >= 0], data.misfit(near.density, pearson=True), data.seen.sum()
    basis = near.basis[sites >= 0][:, sites >= 0]
    z, error = np.zeros(len(near.density)), np.ones(len(near.density))
    error[data.seen] = 1 / (rows.by_density[:count] @ near.density)
    z[data.seen] = -rows.values[:count] * error[data.seen]
    error[data.seen] *= data.noise
    # The first sites act everywhere through the flux, which scales all rates alike.
    everywhere = (basis != 0).sum(0) > len(own) / 2
    common = np.median(basis[:, everywhere].toarray(), axis=0) @ z[own][everywhere]
    beyond = basis @ z[own] - common - 1 > MAX_SIGMAS * np.sqrt(basis**2 @ error[own] ** 2)
    if not (beyond := beyond & data.seen[own]).any():
        return data
    empty, full = own[beyond], own[basis[beyond].argmax(1)]
    oddity = abs(np.log(np.maximum(data.density, data.error) / data.typical))
    blamed = np.where(data.seen[full] & (oddity[full] > oddity[empty]), full, empty)
    return set_aside(data, np.isin(np.arange(len(z)), blamed))


def unexplained(data: Measured, density: np.ndarray) -> np.ndarray:
    """``[site]``: by how many standard errors ``density`` misses the data; 0 up to `MAX_SIGMAS`."""
    found = np.zeros(len(density))
    found[data.seen] = abs(data.misfit(density).values[: data.seen.sum()]) / data.noise
    return np.where(found > MAX_SIGMAS, found, 0)


def peak_at_entrance(data: Measured, width: int) -> int | None:
    """A site within the first width that has 20 times the median reads, or None.

    No site lies upstream to contradict such a peak. Its density must be at least 0.1, and the
    second width less than half as full, or else it is part of a jam.
    """
    first, second, _ = np.split(np.where(data.seen, data.density, 0), [width, 2 * width])
    in_a_jam = second.sum() > first.sum() / 2
    if data.reads is None or in_a_jam:
        return None
    least_peak = max(20 * np.median(data.density[data.seen]), 0.1)
    return None if first.max() < least_peak else int(first.argmax())


def set_aside(data: Measured, sites: np.ndarray) -> Measured:
    """The data with these ``sites`` as further conflicts. Refused if most sites are then so."""
    if not sites.any():
        return data
    data = dataclasses.replace(data, conflicts=data.conflicts | sites)
    if data.conflicts.sum() > data.seen.sum():
        advice = "is the mean density too high?"
        if data.mean is None:
            advice = "if these are counts, give the mean density too (--mean-density)"
        raise InputError(
            "no rates could give this profile, as most of it is impossible: "
            f"{sites_in(data.conflicts)}; {advice}"
        )
    return data.scaled_to(data.presumed)
