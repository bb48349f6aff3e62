"""How much is simulated for each point."""

from dataclasses import asdict, dataclass, replace

from klsmft.errors import InputError, whole_number


@dataclass(frozen=True)
class Run:
    """The simulation of one point: the arguments of `simulate`, except the seed."""

    size: int
    warmup: int
    sweeps: int
    replicas: int


@dataclass(frozen=True)
class Protocol:
    """How the ring and the square lattice are simulated, with a name for the captions."""

    name: str
    ring: Run
    square: Run
    seed: int = 0

    def changed(self, seed: int = 0, size: int | None = None, **both: int) -> "Protocol":
        """With another seed or ring size, or on ``both`` lattices other lengths or replicas.

        Any change but that of the seed makes it "a custom protocol".
        """
        ring = replace(self.ring, size=self.ring.size if size is None else size, **both)
        square = replace(self.square, **both)
        whole_number("replicas", ring.replicas, 2)  # one alone has no error bar
        if whole_number("size", ring.size, 20) % 20:
            raise InputError(
                f"size must be a multiple of 20, to hold the figures' densities, got {ring.size}"
            )
        name = self.name if (ring, square) == (self.ring, self.square) else "a custom protocol"
        return Protocol(name, ring, square, whole_number("seed", seed, 0))

    def settings(self, dim: int) -> dict[str, int]:
        return asdict(self.ring if dim == 1 else self.square)

    def describe(self, *dims: int) -> str:
        """The protocol in words, for a caption, on the lattices of these dimensions.

        >>> FULL.describe(2)
        "the paper's protocol (50 × 50, 10,000 + 100,000 sweeps, 100 replicas; seed 0)"
        """
        lattices = {1: "L = {size:,}", 2: "{size} × {size}"}
        lengths = ", {warmup:,} + {sweeps:,} sweeps, {replicas} replicas; "
        runs = "".join((lattices[dim] + lengths).format(**self.settings(dim)) for dim in dims)
        return f"{self.name} ({runs}seed {self.seed})"


# Most of a quick run on the ring is warm-up, so that its control has the warm-up of the paper.
QUICK = Protocol(
    "the quick protocol",
    ring=Run(size=2000, warmup=40_000, sweeps=20_000, replicas=10),
    square=Run(size=50, warmup=2000, sweeps=10_000, replicas=13),
)
FULL = Protocol(
    "the paper's protocol",
    ring=Run(size=10_000, warmup=10_000, sweeps=100_000, replicas=100),
    square=Run(size=50, warmup=10_000, sweeps=100_000, replicas=100),
)
