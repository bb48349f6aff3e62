"""The sites that a fit leaves out."""

from typing import Any

import numpy as np

from klsmft.errors import InputError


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
