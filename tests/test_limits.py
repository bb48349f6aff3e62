"""The manual's table of calls and kinds of model is true."""

import contextlib
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import klsmft as km

PAGE = (Path(__file__).parent.parent / "docs" / "limits.md").read_text(encoding="utf-8")
HOP = {"10 -> 01": "q"}
KINDS = {
    "line": (km.Model(HOP), 0.3),
    "species": (km.Model({**HOP, "20 -> 02": 0.5, "12 -> 21": 0.3}), (0.2, 0.2)),
    "reactions": (km.Model({**HOP, "0 -> 1": 0.3, "1 -> 0": 0.5}), None),
    "parallel": (km.Model(HOP, update="parallel"), 0.3),
    "wide": (km.Model(HOP, width=2), 0.2),
    "uneven": (
        km.Model({**HOP, "110 -> 101": "r"}, {"q": None, "r": km.PerSite([1, 2, 1, 1, 1, 3])}),
        0.5,
    ),
    "open": (km.Model({**HOP, "|0 -> |1": 0.3, "1| -> 0|": 0.6}), None),
    "square": (km.Model({**HOP, "1/0 <-> 0/1": 1}, dim=2), 0.3),
    "crystal": (km.Model({"10 -> 01": "exp(q*ds)"}, lattice="square"), 0.3),
    "lanes": (km.Model({**HOP, "1/0 <-> 0/1": 1}, lanes=2), 0.3),
    "network": (km.Model(HOP, lattice=km.Lattice.from_graph([(0, 1), (1, 0)], sites=2)), 0.3),
}


class UnderWay(Exception):
    """Ends a long calculation that has been accepted."""


def stop(done):
    if done > 0:
        raise UnderWay


class Case:
    def __init__(self, kind):
        self.free, self.c = KINDS[kind]
        self.model = self.free.replace(q=0.5)
        self.n, self.side = self.model.width, 3 if kind in ("square", "crystal") else 6
        self.size = {"size": 6} if kind == "open" else {}
        self.asked = self.model, self.n, self.c

    def derive(self):
        return km.derive(self.model, self.n, **self.size)

    def solve(self, **more):
        return km.solve(*self.asked, **self.size, **more)

    def driven(self):
        model = self.model.replace(q=km.Schedule({0: 0.5, 1: 0.2}, period=2))
        km.solve(model, self.n, self.c, **self.size, check_stability=False)
        km.solve_exact(model, self.side, self.c)
        km.simulate(model, self.side, self.c, sweeps=8, replicas=1)

    def critical_point(self):
        km.critical_point(*self.asked[:2], "q", (0.4, 0.6), self.c, on_failure="mark")

    def fit(self):
        c = None if self.c is None else np.multiply.outer(self.c, [0.5, 0.8, 1])
        c = tuple(c) if np.ndim(c) == 2 else c
        km.fit(self.free, self.n, c, [0.05, 0.07, 0.08], starts=1, progress=stop)

    def fit_profile(self):
        km.fit_profile(self.free, self.n, np.linspace(0.3, 0.2, 6), free="q")


CALLS = {
    "derive": Case.derive,
    "close": lambda x: km.close(x.derive()),
    ".python": lambda x: km.close(x.derive()).python(),
    "closure=": lambda x: x.solve(closure=lambda s, P: np.prod([P(each) for each in s])),
    "solve": Case.solve,
    "evolve": lambda x: km.evolve(*x.asked, times=[1], **x.size),
    "flux_gradient": lambda x: km.flux_gradient(*x.asked, **x.size),
    "sensitivity": lambda x: (
        km.sensitivity(*x.asked, of=next(iter(x.model.rules)), **x.size).rate_control
    ),
    "current_variance": lambda x: km.current_variance(*x.asked, **x.size),
    "frequency_response": lambda x: km.frequency_response(x.model, x.n, "q", 1, x.c, **x.size),
    ".cumulants": lambda x: km.solve_exact(x.model, x.side, x.c).cumulants(3),
    "Schedule": Case.driven,
    ".frequency": lambda x: x.solve().frequency(next(iter(x.model.rules))),
    ".closure_error": lambda x: x.solve().closure_error,
    ".probability": lambda x: x.solve().probability("a=1 a20=1" if x.model.direction else "10"),
    ".gap_distribution": lambda x: x.solve().gap_distribution(3),
    ".pair_correlation": lambda x: x.solve().pair_correlation(3),
    ".structure_factor": lambda x: x.solve().structure_factor(1.0),
    ".collective_velocity": lambda x: x.solve().collective_velocity,
    ".ring_flux": lambda x: x.solve().ring_flux(50),
    "flux_extrema": lambda x: km.flux_extrema(x.model, x.n),
    "extrapolate": lambda x: km.extrapolate(
        x.model, x.c, up_to=8 + 6 * (x.side == 3), progress=stop
    ),
    "time_headways": lambda x: km.time_headways(*x.asked, times=[1], **x.size),
    "growth_rates": lambda x: km.growth_rates(*x.asked, k=1.0),
    "diffusion_coefficient": lambda x: km.diffusion_coefficient(*x.asked),
    "conductivity": lambda x: km.conductivity(*x.asked, field="q"),
    "critical_point": Case.critical_point,
    "with_reservoirs": lambda x: km.with_reservoirs(x.model, x.c or 0.3, x.c or 0.3),
    "phase_diagram": lambda x: km.phase_diagram(x.model, x.n, [0.1, 0.2], [0.1, 0.2]),
    "period=": lambda x: km.derive(x.model, x.n, period=2, **x.size),
    "phase_map": lambda x: km.phase_map(*x.asked),
    "fit": Case.fit,
    "fit_profile": Case.fit_profile,
    "simulate": lambda x: km.simulate(x.model, x.side, x.c, warmup=0, sweeps=32, replicas=1),
    "tracers=": lambda x: km.simulate(x.model, x.side, x.c, sweeps=32, replicas=1, tracers=True),
    "solve_exact": lambda x: km.solve_exact(x.model, x.side, x.c),
    "sweep": lambda x: km.sweep(*x.asked, **x.size),
    "save_model": lambda x: km.save_model(x.model, "model.toml"),
}


def cells():
    """Each call and kind of model in the manual, with the tick or the reason that it has there."""
    head, _, *rows = re.findall(r"^\|(.*)\|$", PAGE.split("\n## ")[2], re.MULTILINE)
    assert head.replace("|", " ").split() == ["call", *KINDS]
    for calls, *marks in (row.split("|") for row in rows):
        for call in re.findall("`(.*?)`", calls):
            yield from ((call, kind, mark.strip()) for kind, mark in zip(KINDS, marks, strict=True))


def test_the_table_has_every_call_that_takes_a_model_and_every_reason():
    functions = {name: x for name in km.__all__ if inspect.isfunction(x := getattr(km, name))}
    calls = {name for name, x in functions.items() if "model" in inspect.signature(x).parameters}
    assert calls <= CALLS.keys() == {call for call, _, _ in cells()}
    assert {mark for *_, mark in cells()} == {"✓", *re.findall(r"^(\d+)\. ", PAGE, re.MULTILINE)}


@pytest.mark.slow
@pytest.mark.parametrize(("call", "kind", "mark"), list(cells()))
def test_a_call_works_or_is_refused_as_stated(call, kind, mark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = contextlib.suppress(UnderWay) if mark == "✓" else pytest.raises(km.InputError)
    with warnings.catch_warnings(action="ignore"), expected:
        CALLS[call](Case(kind))
