"""A long call says how far it has got, also where stderr is a file."""

import re
import threading

import pytest

import klsmft as km
from klsmft import progress
from klsmft.cli.output import progress_bar


@pytest.fixture
def told(monkeypatch, capsys):
    """What the watcher would write now, if the outermost stage had begun so long ago."""
    monkeypatch.delenv("KLSMFT_PROGRESS")
    monkeypatch.setattr(progress, "_watcher", threading.current_thread())
    tell = progress._tell
    monkeypatch.setattr(progress, "_tell", lambda stages: None)

    def after(seconds):
        for stage in progress._stages:
            stage.began -= seconds
        tell(progress._stages)
        return capsys.readouterr().err

    return after


def test_lines_come_ever_less_often_and_hold_an_estimate(told):
    with progress_bar("Solving"), progress.working("point by point") as report:
        assert told(1) == ""
        assert told(3) == "klsmft: solving for 4 s, point by point\n"
        report(0.2)
        assert told(2) == ""
        assert told(4) == "klsmft: solving for 10 s, point by point, 20% done, about 40 s to go\n"


def test_the_estimate_leaves_out_what_came_before_the_first_report(told):
    with progress.working("resuming") as report:
        told(20)
        report(0.5)
        report(0.6)
        assert told(30).endswith("60% done, about 2 min to go\n")


def test_a_simulation_tells_unless_the_user_is_told_otherwise(told, monkeypatch):
    lines = []
    monkeypatch.setattr("klsmft.sim.runner._must_go_on", lambda *_: lines.append(told(9)))
    for options in ({}, {"progress": lambda done: None}):
        km.simulate(km.TASEP(q=1), 10, 0.5, sweeps=300, target_error=1, **options)
    assert re.fullmatch(r"klsmft: simulating for \d+ s, 50% done, about \d+ s to go\n", lines[0])
    assert lines[1] == "" and not progress._stages


def test_a_warning_points_at_the_line_of_the_user():
    with pytest.warns(km.PhysicsWarning) as caught:
        km.solve_exact(km.Model({"1 -> 0": 1}), 2)
    assert caught[0].filename == __file__


def test_a_failure_inside_a_loop_leaves_nothing_to_be_told():
    with pytest.raises(ZeroDivisionError) as kept, progress.working("dividing"):
        loop = progress.counted("point by point", [1, 0])
        assert [1 / x for x in loop]
    assert kept and not progress._stages
