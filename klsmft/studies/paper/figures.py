"""The paper's ten figures and three more: which part of which sweep each panel shows."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from klsmft.errors import unknown_name
from klsmft.studies.paper.sweeps import GAP_DENSITIES, T_C

if TYPE_CHECKING:
    import xarray as xr

Sweeps = Mapping[str, "xr.Dataset"]

IN_THE_PAPER = 10


@dataclass(frozen=True, eq=False)
class Panel:
    """A quantity against ``x``, at the values ``where``.

    ``layers`` maps each role, such as "theory" or "simulation", to the name of its sweep.
    """

    x: str
    layers: dict[str, str]
    where: dict[str, Any] = field(default_factory=dict)

    def data(self, sweeps: Sweeps) -> dict[str, "xr.Dataset"]:
        """Each layer, cut down to what the panel shows."""
        return {
            role: sweeps[name].sel({k: v for k, v in self.where.items() if k in sweeps[name].dims})
            for role, name in self.layers.items()
        }


@dataclass(frozen=True, eq=False)
class Figure:
    """``number`` is the printed one, and ``label`` the name in the paper's LaTeX source."""

    number: int
    label: str
    caption: str
    panels: list[Panel]
    unseen: tuple[str, ...] = ()
    """The sweeps that are not drawn, but are needed to judge the figure's claims."""
    dim: int = 1

    @property
    def stem(self) -> str:
        return f"figure-{self.number:02d}"

    @property
    def title(self) -> str:
        return f"Figure {self.number}" + " (beyond the paper)" * (self.number > IN_THE_PAPER)

    @property
    def letters(self) -> list[str]:
        return list("abcd"[: len(self.panels)]) if len(self.panels) > 1 else [""]

    @property
    def needs(self) -> list[str]:
        """The names of all the sweeps that the figure and its claims need."""
        shown = [name for panel in self.panels for name in panel.layers.values()]
        return list(dict.fromkeys([*shown, *self.unseen]))


def _panel(x: str, theory: str, simulation: str | None = None, **where: Any) -> Panel:
    return Panel(x, {"theory": theory, "simulation": f"{simulation or theory}-simulated"}, where)


def _both_signs(x: str, theory: str, simulation: str | None = None, **where: Any) -> list[Panel]:
    return [_panel(x, theory, simulation, J=J, **where) for J in (1, -1)]


_DIP = {"pair": "plane-heat", "theory": "dip", "simulation": "plane-heat-simulated"}
_TRAFFIC = {"traffic": "traffic", "theory": "traffic-kls", "simulation": "traffic-kls-simulated"}

FIGURES = [
    Figure(
        1,
        "fig-1",
        "Flux against density on a ring, with the 1-cluster theory",
        _both_signs("density", "density", n=1),
        unseen=("tasep",),
    ),
    Figure(
        2,
        "fig-2",
        "Flux against density on a ring, with the 2-cluster theory",
        _both_signs("density", "density", n=2),
        unseen=("free",),
    ),
    Figure(
        3,
        "fig-3",
        "Flux against temperature at half filling, with the 2-cluster theory",
        _both_signs("T", "half"),
        unseen=("zero-heat", "infinite-heat", "tasep"),
    ),
    Figure(
        4,
        "fig-4",
        "Flux against temperature at quarter filling, with the 2-cluster theory",
        _both_signs("T", "quarter"),
    ),
    Figure(
        5,
        "dhfig1",
        "Gaps between particles for five fields, with the 2-cluster theory",
        _both_signs("gap", "gaps", "gaps-field", density=0.5),
        unseen=("tasep",),
    ),
    Figure(
        6,
        "dhfig2",
        "Gaps between particles for three densities, with the 2-cluster theory",
        _both_signs("gap", "gaps", "gaps-density", E=4, density=GAP_DENSITIES),
    ),
    Figure(
        7,
        "fig-5",
        "The 2-cluster and the 4-cluster theory under repulsion",
        [_panel("density", "four-density"), _panel("T", "four-heat")],
    ),
    Figure(
        8,
        "fig-6",
        "Flux on the square lattice in two fields, with the 1-cluster and 2-cluster theories",
        _both_signs("density", "plane-field"),
        dim=2,
    ),
    Figure(
        9,
        "fig-7",
        "Flux on the square lattice at two temperatures, with the 1-cluster and 2-cluster theories",
        _both_signs("density", "plane-heat"),
        dim=2,
    ),
    Figure(
        10,
        "figns",
        "Gaps in the undriven gas at T = 4J / ln p, and in Nagel-Schreckenberg traffic",
        [Panel("gap", _TRAFFIC, {"density": 0.5})],
    ),
    Figure(
        11,
        "convergence",
        "The flux goes on changing beyond the 4-cluster",
        [_panel("n", "convergence", J=J, E=E) for E in (3, 1) for J in (1, -1)],
    ),
    Figure(
        12,
        "dip",
        "The dip at half filling on the square lattice, with pairs and with rectangular clusters",
        [Panel("density", _DIP, {"J": -1, "T": ratio * T_C}) for ratio in (1.5, 1.25)],
        dim=2,
    ),
    Figure(
        13,
        "headways",
        "Time headways at half filling, with the 2-cluster and the 4-cluster theory",
        _both_signs("headway", "headways"),
    ),
]


def choose_figures(names: Iterable[str]) -> list[Figure]:
    """The figures with these printed numbers or labels; all of them if none is named.

    >>> [figure.number for figure in choose_figures(["fig-5", "5, dip"])]
    [5, 7, 12]
    """
    known = {str(f.number): f for f in FIGURES} | {f.label: f for f in FIGURES}
    chosen = []
    for name in (part.strip() for text in names for part in text.split(",")):
        key = re.sub(r"^(figure-?)?0?(?=\d)", "", name.lower())
        if key not in known:
            raise unknown_name("figure", name, known)
        chosen.append(known[key])
    return [figure for figure in FIGURES if figure in chosen or not chosen]
