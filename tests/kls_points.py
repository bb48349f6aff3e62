"""Fluxes of the 1D KLS model from separate NumPy and C programs, and a way to solve many points."""

import jax
import numpy as np

import klsmft as km

# J, E, T, c
POINTS = np.array(
    [
        (-1, 3, 0.5, 0.5),
        (-1, 3, 0.5, 0.3),
        (-1, 4, 0.5, 0.5),
        (-1, 1, 0.5, 0.5),
        (1, 3, 0.5, 0.5),
        (1, 1, 0.5, 0.5),
        (1, 1, 0.25, 0.3),
    ]
)
# fmt: off
FLUXES = {
    1: [0.13314855921, 0.12746633731, 0.18745806014, 0.10823517411, 0.13314855921, 0.10823517411,
        0.11956942605],
    2: [0.16349494923, 0.18167452482, 0.24259298565, 0.02875924734, 0.04253007957, 0.00102169267,
        3.00543e-6],
    4: [0.16008451981, 0.18106346854, 0.23969763940, 0.02625733325, 0.03767728423, 0.00083472093,
        2.06857e-6],
    8: [0.15907788685, 0.18034381951, 0.23803291586, 0.02525208821, 0.03649441257, 0.00076491204,
        2.03237e-6],
    16: [0.159047805, 0.180145867, 0.237671742],
}
# fmt: on


def solve_at(n, J, E, T, c, batch=None, **options):
    """The steady state at the broadcast points, flat. One batch size means one compilation."""
    points = np.array(np.broadcast_arrays(J, E, T, c), float).reshape(4, -1)
    count, batch = points.shape[1], batch or (100 if n <= 4 else 4)
    points = np.pad(points, ((0, 0), (0, -count % batch)), mode="edge")
    states = [
        km.solve(km.KLS(*part[:3]), n, density=part[3], **options)
        for part in np.split(points, points.shape[1] // batch, axis=1)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *states)
