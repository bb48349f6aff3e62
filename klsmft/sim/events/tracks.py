"""What is kept of the tracers of one lattice."""

import numpy as np

from klsmft.lattices.lattice import Lattice, Size

RUNS = 2**16
"""So many runs of each point are kept one by one, shared out among its replicas."""
TRAILS = 256
"""So many particles of each point's first replica have their trajectories kept."""


def layout(
    sites: int, labels: int, families: int, axes: int, levels: int, lags: int, runs: int
) -> list[tuple[str, str, tuple[int, ...]]]:
    """The fields of the structured array for the tracers of one lattice.

    Every site has a label. If particles never enter or leave, they have the lowest labels, and only
    those ``labels`` need a position.
    """
    return [
        # For each label: where it is, counted on round a ring; where it was at each level's origin;
        # and the time and the place along the field at which it came.
        ("position", "f8", (labels, axes)),
        ("origins", "f8", (levels, labels, axes)),
        ("arrival", "f8", (labels, 2)),
        # The number of hops, and the sum of their squared steps along each axis.
        ("hops", "f8", (families, 1 + axes)),
        # The numbers of displacements d and of windows; and Σ d, Σ d², and Σ (a window's Σ d)².
        ("counts", "f8", (lags, families, 2)),
        ("moments", "f8", (lags, families, 3, axes)),
        # The number of runs, and their summed length and time; row 0 has all families together.
        # Then the family, the length and the time of each of the last runs.
        ("run_sums", "f8", (families, 3)),
        ("runs", "f8", (runs, 3)),
        # The label of each site, the family of each label or 0, and what fills up the last word.
        ("labels", "u4", (sites,)),
        ("family", "u1", (labels,)),
        ("spare", "u1", (8 - (4 * sites + labels) % 8,)),
    ]


def places_of(lattice: Lattice, cells: Size) -> np.ndarray:
    """``[site, axis]``: the Cartesian position of each site."""
    corners = np.indices(cells[: lattice.dim]).reshape(lattice.dim, -1).T @ lattice.vectors
    return np.ascontiguousarray(corners[:, None] + lattice.positions).reshape(-1, corners.shape[1])


def begin(
    tracks: np.void,
    family: np.ndarray,
    states: np.ndarray,
    places: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Label the particles in random order, so that the first few are a fair sample."""
    sites = rng.permutation(len(states))
    sites = sites[np.argsort(states[sites] == 0, kind="stable")]
    tracks["labels"][sites] = np.arange(len(sites))
    sites = sites[: len(tracks["family"])]
    tracks["family"], tracks["position"] = family[states[sites]], places[sites]
    tracks["arrival"] = np.nan


def with_longer_ticks(tracks: np.ndarray) -> np.ndarray:
    """The tracks for a run of twice the length, in which each lag is half as many ticks.

    So the sums of each lag move down one place, and the longest lag starts empty.
    """
    tracks = tracks.copy()
    for sums in (tracks["counts"], tracks["moments"]):
        sums[:, :, :-1], sums[:, :, -1] = sums[:, :, 1:].copy(), 0
    return tracks
