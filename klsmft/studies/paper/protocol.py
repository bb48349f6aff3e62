"""How much is simulated for each point, and how far the clusters go."""

from dataclasses import dataclass, replace
from typing import Any

from klsmft.errors import InputError, whole_number

SIDE = 50
"""Of the square lattice, in every protocol."""


@dataclass(frozen=True)
class Protocol:
    """``size`` is the length of the ring; ``largest`` is the last cluster of the convergence."""

    name: str
    size: int
    warmup: int
    sweeps: int
    replicas: int
    largest: int
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0)
        whole_number("replicas", self.replicas, 2)  # one alone has no error bar
        if whole_number("size", self.size, 20) % 20:
            raise InputError(
                f"size must be a multiple of 20, to hold the figures' densities, got {self.size}"
            )

    def changed(self, **settings: int) -> "Protocol":
        """With other settings. It keeps its name only if they are the same but for the seed."""
        other = replace(self, **settings)  # type: ignore[arg-type]
        return other if replace(other, seed=self.seed) == self else replace(other, name="custom")

    def settings(self, dim: int) -> dict[str, Any]:
        """The arguments of `simulate`, but for the seed."""
        size = self.size if dim == 1 else SIDE
        return {"size": size} | {k: getattr(self, k) for k in ("warmup", "sweeps", "replicas")}

    def describe(self, *dims: int) -> str:
        """For a caption.

        >>> FULL.describe(2)
        "the paper's protocol: 50 × 50, 10,000 + 100,000 sweeps, 100 replicas, seed 0"
        """
        lattices = {1: f"L = {self.size:,}", 2: f"{SIDE} × {SIDE}"}
        return (
            f"{self.name} protocol: {' or '.join(lattices[dim] for dim in dims)}, "
            f"{self.warmup:,} + {self.sweeps:,} sweeps, {self.replicas} replicas, seed {self.seed}"
        )


QUICK = Protocol("quick", size=4000, warmup=20_000, sweeps=10_000, replicas=16, largest=12)
FULL = Protocol("the paper's", size=10_000, warmup=10_000, sweeps=100_000, replicas=100, largest=14)
