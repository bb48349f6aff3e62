"""Which numbers are fitted, and on which sites of which chains each of them stands.

The search moves a *coordinate* x for each: the logarithm of a rate, or any other parameter divided
by its magnitude. So a step of 1 is a large one for both kinds.
"""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from klsmft.errors import InputError, TooLargeError
from klsmft.models.model import Model, dynamics_of
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.values import PerSite, along_sites
from klsmft.studies.fit.arguments import Bounds, limits_of

MAX_UNKNOWNS = 3000


class Key(NamedTuple):
    """The name of one fitted number. None stands for every chain, site or label."""

    name: str
    gene: Hashable = None
    site: int | None = None
    label: str | None = None

    def __str__(self) -> str:
        index = ", ".join(str(part) for part in self[1:] if part is not None)
        return self.name + f"[{index}]" * bool(index)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """All the fitted numbers. Each array has an entry for each key."""

    keys: list[Key]
    models: Mapping[Hashable, Model]
    places: Mapping[Hashable, Mapping[str, np.ndarray]]
    """For each chain and free parameter, its index in `keys`: one, or one for each site."""
    is_rate: np.ndarray
    magnitude: np.ndarray
    low: np.ndarray
    high: np.ndarray
    guess: np.ndarray
    """The bounds and the first guess, all three as coordinates."""
    moving: np.ndarray
    """False for a rate that is held at 1, as the unit of the others."""

    def values(self, x: np.ndarray) -> np.ndarray:
        """The parameters' values at the coordinates x."""
        return np.where(self.is_rate, np.exp(np.clip(x, -700, 700)), x * self.magnitude)

    def derivatives(self, x: np.ndarray) -> np.ndarray:
        """d(value) / d(coordinate)."""
        return np.where(self.is_rate, self.values(x), self.magnitude)

    def model(self, gene: Hashable, x: np.ndarray) -> Model:
        """The model of one chain, at the coordinates x."""
        values = {name: self.values(x)[places] for name, places in self.places[gene].items()}
        return self.models[gene].replace(
            {k: PerSite(v) if v.ndim else v for k, v in values.items()}
        )


def unknowns_of(
    models: Mapping[Hashable, Model],
    lengths: Mapping[Hashable, int],
    free: tuple[str, ...],
    labels: Mapping[str, Mapping[Hashable, Any]],
    per_gene: Collection[str],
    bounds: Bounds,
) -> Unknowns:
    """List the values to fit, with their first guesses, bounds and coordinates."""
    guesses: dict[Key, list[float]] = {}
    keys_of: dict[Hashable, dict[str, Key | list[Key]]] = {gene: {} for gene in models}
    for name in free:
        for gene, model in models.items():
            own_labels = labels[name][gene] if name in labels else None
            found = _keys(model, gene, lengths[gene], name, own_labels, name in per_gene)
            keys_of[gene][name] = found
            each = found if isinstance(found, list) else [found]
            given = np.broadcast_to(along_sites(_first_guess(model, name)), len(each))
            for key, value in zip(each, given.tolist(), strict=True):
                guesses.setdefault(key, []).append(value)
            if len(guesses) > MAX_UNKNOWNS:
                raise TooLargeError(
                    f"more than {MAX_UNKNOWNS:,} values are free, which is the limit: fit fewer "
                    "chains at once, or share values by labels"
                )
    keys = sorted(guesses, key=lambda key: (free.index(key.name), key.label or ""))
    number = {key: place for place, key in enumerate(keys)}
    places = {
        gene: {
            name: np.array(
                [number[key] for key in found] if isinstance(found, list) else number[found]
            )
            for name, found in own.items()
        }
        for gene, own in keys_of.items()
    }
    first, column = next(iter(models.values())), [free.index(key.name) for key in keys]
    guess = np.array([np.median(guesses[key]) for key in keys])
    is_rate = np.array([_is_rate(first, name) for name in free])[column]
    if (bad := np.flatnonzero(~np.isfinite(guess) | (is_rate & (guess <= 0)))).size:
        raise InputError(f"{guess[bad[0]]:g} cannot be a first guess for {keys[bad[0]]}")
    magnitude, moving = np.maximum(abs(guess), 1), np.ones(len(keys), bool)
    for unit, others in _time_scales(models, places, len(keys), is_rate):
        guess[others] /= guess[unit]
        moving[unit] = False
    low, high = limits_of(free, first._ranges, bounds)[:, column]
    with np.errstate(divide="ignore"):
        low, high, guess = (
            np.where(is_rate, np.log(np.maximum(values, 0)), values / magnitude)
            for values in (low, high, np.where(moving, np.clip(guess, low, high), guess))
        )
    low, high = np.where(moving, low, -math.inf), np.where(moving, high, math.inf)
    return Unknowns(keys, models, places, is_rate, magnitude, low, high, guess, moving)


def _keys(
    model: Model, gene: Hashable, length: int, name: str, labels: Any, per_gene: bool
) -> Key | list[Key]:
    """A parameter's key on one chain, or a list with the key of each site.

    Unless it has labels, a parameter is fitted at each site if it is a `PerSite`, or has no value
    and acts in the bulk.
    """
    if labels is not None:
        if isinstance(labels, str | Mapping) or np.shape(labels) != (length,):
            raise InputError(
                f"{name} needs a list of {length} labels, one for each site, got {np.size(labels)}"
            )
        return [Key(name, gene if per_gene else None, label=str(label)) for label in labels]
    value = model.parameters[name]
    if isinstance(value, PerSite) or (value is None and acts_in_bulk(model, name)):
        return [Key(name, gene, site) for site in range(length)]
    return Key(name, gene if per_gene else None)


def acts_in_bulk(model: Model, name: str) -> bool:
    """Whether the parameter is in the rate of any rule that is not tied to an end."""
    bulk = (rule.rate for rule in dynamics_of(model).rules if rule.at is None)
    return any(symbol.name == name for rate in bulk for symbol in rate.free_symbols)


def _first_guess(model: Model, name: str) -> Any:
    if (value := model.parameters[name]) is not None:
        return value
    return 0.5 if model.update == "parallel" else 1.0


def _rates(model: Model, changes: Mapping[str, Any]) -> np.ndarray:
    """The model's rates at the first guesses, with these parameters changed."""
    values = {name: along_sites(_first_guess(model, name)) for name in model.parameters}
    return np.asarray(evaluate_rates(dynamics_of(model).rates, {**values, **changes}))


def _is_rate(model: Model, name: str) -> bool:
    """Whether the parameter cannot be negative."""
    most = 1 if model.update == "parallel" else math.inf
    rates = _rates(model, {name: np.array([-1e-9])})
    return model._ranges.get(name, (-1,))[0] == 0 or not ((rates >= 0) & (rates <= most)).all()


def _time_scales(
    models: Mapping[Hashable, Model],
    places: Mapping[Hashable, Mapping[str, np.ndarray]],
    count: int,
    is_rate: np.ndarray,
) -> list[tuple[int, np.ndarray]]:
    """The groups of rates that could be doubled together without changing any profile.

    Each is a pair: the index of the rate to hold at 1, and the indices of the whole group. A rate
    that is not fitted by site or label is preferred as the unit.
    """
    links = sparse.lil_array((count + 1, count + 1))  # the last stands for a rate that is given
    single = np.zeros(count, bool)
    for gene, model in models.items():
        own = {name: at for name, at in places[gene].items() if is_rate[at].all()}
        doubled = {name: 2 * along_sites(_first_guess(model, name)) for name in own}
        scales = np.allclose(_rates(model, doubled), 2 * _rates(model, {}), rtol=1e-9, atol=0)
        anchor = [] if scales and model.update != "parallel" else [count]
        members = np.hstack([anchor, *own.values()]).astype(int)
        links[members[:1], members] = 1
        single[[at for at in own.values() if at.ndim == 0]] = True
    group = connected_components(links, directed=False)[1]
    loose = (np.flatnonzero(group == k) for k in np.unique(group[:-1][is_rate]) if k != group[-1])
    return [(int(members[single[members].argmax()]), members) for members in loose]
