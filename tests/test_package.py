"""What has been released keeps working, and the package stays easy to find one's way in."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import pytest
from packaging.requirements import Requirement
from released import interface
from samples import DATA

import klsmft as km

ROOT = Path(__file__).parent.parent

releases = pytest.mark.parametrize(
    "release", sorted(DATA.glob("interface-*.json")), ids=lambda path: path.stem
)


def assert_still_callable(now, released, name):
    """Arguments keep their names, places and defaults, and new ones are optional."""
    required = {argument[0] for argument in released if argument[2] is None}
    now = [[key, kind, None if key in required else default] for key, kind, default in now]

    def positional(arguments):
        return [argument for argument in arguments if argument[1] != "KEYWORD_ONLY"]

    assert positional(now)[: len(positional(released))] == positional(released), name
    assert all(argument in now for argument in released), name
    assert all(argument[2] is not None for argument in now if argument not in released), name


@releases
def test_released_names_and_arguments_remain(release):
    released, now = json.loads(release.read_text()), interface()
    for name, arguments in released["calls"].items():
        assert_still_callable(now["calls"][name], arguments, name)
    for cls, members in released["classes"].items():
        for name, arguments in members.items():
            assert_still_callable(now["classes"][cls][name], arguments, f"{cls}.{name}")


@releases
def test_released_flags_remain(release):
    now = interface()["flags"]
    for command, flags in json.loads(release.read_text())["flags"].items():
        assert flags.items() <= now[command].items(), command


def test_no_folder_but_the_command_holds_more_than_twenty_modules():
    folders = {path.parent for path in Path(km.__file__).parent.rglob("*.py")}
    crowded = [f.name for f in folders if len(list(f.glob("*.py"))) > 20]
    assert set(crowded) <= {"cli"}


def test_no_jax_is_allowed_that_prints_errors_on_loading_compiled_code():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (jax,) = (each.specifier for each in map(Requirement, needed) if each.name == "jax")
    assert list(jax.filter(["0.10.0", "0.10.1", "0.10.2", "0.12.0"])) == ["0.10.2", "0.12.0"]


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(("version", "known"), [("0.10.2", True), ("0.12.0", False)])
def test_make_gives_xla_only_a_flag_that_it_knows(version, known, tmp_path):
    (tmp_path / "jaxlib.dist-info").mkdir()
    (tmp_path / "jaxlib.dist-info" / "METADATA").write_text(f"Name: jaxlib\nVersion: {version}\n")
    command = ["make", "-n", "-o", ".venv/installed", "test", f"BIN={Path(sys.executable).parent}"]
    variables = os.environ | {"PYTHONPATH": str(tmp_path)}
    recipe = subprocess.check_output(command, cwd=ROOT, env=variables, text=True)
    assert "JAX_DISABLE_MOST_OPTIMIZATIONS=1" in recipe
    assert ("xla_cpu_use_fusion_emitters" in recipe) == known


def test_a_state_is_still_a_dataclass_of_its_fluxes():
    ring = km.solve(km.TASEP(q=1), 2, 0.3)
    chain = km.solve(km.TASEP(q=1, alpha=0.3, beta=0.7), 2, size=5)
    assert dataclasses.asdict(ring)["flux"] == pytest.approx(0.21)
    assert dataclasses.asdict(chain)["density_profile"].tolist() == pytest.approx([0.3] * 5)


def test_one_time_can_still_be_picked_from_every_leaf_of_an_evolution():
    model = km.TASEP(q=1)
    evolution = km.evolve(model, 2, times=[0, 0.5], initial="10")
    last = jax.tree.map(lambda x: x[-1], evolution)
    assert last.times == 0.5 and last.flux == evolution.flux[-1]
    assert last.probability("11") == evolution.probability("11")[-1]
    later = km.evolve(model, 2, times=0.5, initial=last)
    assert later.flux == pytest.approx(km.evolve(model, 2, times=1, initial="10").flux)
    with pytest.raises(km.InputError, match="once an Evolution has passed"):
        _ = last.closure_error
