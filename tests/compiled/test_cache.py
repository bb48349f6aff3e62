"""Compiled code is reused whenever it may be, and never otherwise."""

import contextlib
import errno
import functools
import os
import shutil
import subprocess
import sys
import tracemalloc
import weakref
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import platformdirs
import pytest
from numpy.testing import assert_allclose

import klsmft as km
from klsmft.cli import main
from klsmft.compiled import cache, executables


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """An empty cache, and a list that grows with each compilation."""
    monkeypatch.setenv("KLSMFT_CACHE", str(tmp_path / "cache"))
    seen = []
    monkeypatch.setattr(executables, "working", lambda _: contextlib.nullcontext(seen.append(1)))
    forgetful = functools.lru_cache(maxsize=0)(executables._executable.__wrapped__)
    monkeypatch.setattr(executables, "_executable", forgetful)
    return seen


def flux(rule="10 -> 01", rate=1, **more):
    return float(km.solve(km.Model({rule: rate}, {"q": 2}), 1, 0.25, **more).flux)


def run(code, folder, cwd=None, **variables):
    variables = {**os.environ, "KLSMFT_CACHE": str(folder), **variables}
    command = [sys.executable, "-c", f"import klsmft as km; {code}"]
    return subprocess.Popen(command, env=variables, cwd=cwd, stdout=subprocess.PIPE, text=True)


def printed(process):
    return float(process.communicate(timeout=200)[0])


@pytest.mark.slow
def test_new_lengths_compile_nothing(caplog):
    def everything(count):
        c, model = np.linspace(0.1, 0.9, count), km.TASEP(q=2)
        state = km.solve(model, 2, c)
        assert_allclose(state.flux, 2 * c * (1 - c))
        assert_allclose(state.probability("110"), c * c * (1 - c))
        assert_allclose(np.asarray(state.gap_distribution(3))[:, 1], c * (1 - c))
        assert_allclose(state.structure_factor(c[:9]), np.outer(c * (1 - c), c[:9] ** 0))
        assert_allclose(state.collective_velocity, 2 - 4 * c, atol=1e-12)
        assert_allclose(km.flux_gradient(model, 2, c).parameters["q"], c * (1 - c))
        course = km.evolve(model, 2, c[:5], times=c[:40])
        assert_allclose(np.asarray(course.flux)[:, -1], (2 * c * (1 - c))[:5])
        assert_allclose(km.sweep(model, 2, c, gaps=3).flux, 2 * c * (1 - c))

    everything(3)
    with jax.log_compiles():
        for count in (1, 2, 65, 3001):
            everything(count)
    assert not caplog.records


@pytest.mark.slow
def test_a_changed_rule_meets_no_stale_entry(compilations):
    cases = [
        ("10 -> 01", 1, 3 / 16),
        ("10 -> 01", 1 + 2e-15, 3 / 16),
        ("10 -> 01", "q", 6 / 16),
        ("01 -> 10", "q", -6 / 16),
        ("10 -> 01", {"rate": "q", "displacement": 3}, 18 / 16),
    ]
    for rule, rate, expected in 2 * cases:
        assert flux(rule, rate) == pytest.approx(expected, rel=1e-12)
    assert len(compilations) == len(cache.entries()) == len(cases)


def test_a_closure_of_your_own_is_not_kept(compilations):
    assert flux(closure=lambda pattern, P: P(pattern[0]) / 2) == pytest.approx(1 / 8)
    assert not cache.entries()


@pytest.mark.slow
def test_a_bad_entry_costs_only_time(compilations):
    flux()
    (path,) = cache.entries()
    assert path.stat().st_mode & 0o077 == path.parent.stat().st_mode & 0o077 == 0
    whole = path.read_bytes()
    spoilers = [
        lambda: path.write_bytes(whole[:-100]),
        lambda: path.write_bytes(whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]),
        lambda: cache.save(path.stem, b"no code"),
        lambda: path.chmod(0o666),
    ]
    for count, spoil in enumerate(spoilers, 2):
        spoil()
        assert flux() == flux() == pytest.approx(3 / 16)
        assert len(compilations) == count


def test_a_folder_that_cannot_be_written_costs_only_time(compilations, tmp_path, monkeypatch):
    def full(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert flux() == pytest.approx(3 / 16)
    assert not list(cache.folder().iterdir())
    (tmp_path / "file").touch()
    monkeypatch.setenv("KLSMFT_CACHE", str(tmp_path / "file" / "cache"))
    assert flux() == pytest.approx(3 / 16)


@pytest.mark.parametrize(("maps", "dropped"), [(70, False), (80, True), (None, False)])
def test_code_is_dropped_before_the_memory_maps_run_out(maps, dropped, tmp_path, monkeypatch):
    if maps:
        for name, text in {"self/maps": "\n" * maps, "sys/vm/max_map_count": "100\n"}.items():
            (tmp_path / name).parent.mkdir(parents=True)
            (tmp_path / name).write_text(text)
    own = functools.lru_cache(executables._executable.__wrapped__)
    monkeypatch.setattr(executables, "_executable", own)
    monkeypatch.setattr(executables, "_PROC", tmp_path)
    monkeypatch.setattr(executables, "_FEW_EXECUTABLES", 1)

    def times(factor):
        return executables.executable(jax.numpy.multiply, (factor,), (np.ones(1),))

    unused, in_use = weakref.ref(times(2)), times(3)
    assert times(4)(np.ones(1)) == 4
    assert (unused() is None) == dropped
    assert in_use(np.ones(1)) == 3 and times(2)(np.ones(1)) == 2


def test_the_last_used_are_kept(compilations, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.save(key, bytes(1000))
        os.utime(next(cache.folder().glob(key + "*")), (age, age))
    assert cache.load("a") == bytes(1000)
    cache.save("d", bytes(1000))
    assert sorted(path.stem for path in cache.entries()) == ["a", "c", "d"]


def test_the_command_and_the_switch(compilations, capsys, monkeypatch):
    cache.save("a", bytes(2000))
    (cache.folder() / "notes.txt").touch()
    assert main(["cache"]) == 0
    assert f"{cache.folder()}\nentries  1\nsize     2.03 kB" in capsys.readouterr().out
    assert main(["cache", "--clear"]) == 0
    assert [path.name for path in cache.folder().iterdir()] == ["notes.txt"]
    monkeypatch.setenv("KLSMFT_CACHE", "off")
    assert flux() == flux()
    assert len(compilations) == 2
    assert main(["cache"]) == 0
    assert "switched off" in capsys.readouterr().out


def test_loading_takes_the_memory_of_the_entry_and_not_of_the_limit(compilations):
    cache.save("a", bytes(1000))
    tracemalloc.start()
    try:
        assert cache.load("a") == bytes(1000)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("asked", ["by default", "by an older platformdirs", "by name"])
def test_a_user_without_a_home_has_no_cache(asked, tmp_path, monkeypatch, capsys):
    pwd = pytest.importorskip("pwd")
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    for name in ("HOME", "XDG_CACHE_HOME", "KLSMFT_CACHE"):
        monkeypatch.delenv(name, raising=False)
    if asked == "by name":
        monkeypatch.setenv("KLSMFT_CACHE", "~/compiled")
    elif asked != "by default":
        monkeypatch.setattr(platformdirs, "user_cache_path", lambda name: Path("~/.cache", name))
    monkeypatch.chdir(tmp_path)
    cache.save("a", b"code")
    assert cache.load("a") is None and flux() == pytest.approx(3 / 16)
    assert main(["cache", "--clear"]) == 0
    assert "home folder" in capsys.readouterr().out
    with pytest.raises(km.InputError, match="no home folder"):
        km.sweep(km.TASEP(1), 1, 0.5, checkpoint="~/batches")
    assert not list(tmp_path.iterdir())


def test_on_windows_only_a_folder_in_the_profile_is_trusted(compilations, tmp_path, monkeypatch):
    cache.save("a", b"code")
    monkeypatch.setattr(cache, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    assert cache.load("a") == b"code"
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "profile")
    assert cache.load("a") is None


@pytest.mark.slow
def test_other_processes_reuse_it_even_if_two_wrote_at_once(tmp_path):
    """The 6-cluster calls LAPACK, which a process that compiles nothing has not linked."""
    solve = "print(float(km.solve(km.KLS(-1, 3, 0.5), 6, 0.5).flux))"
    found = list(map(printed, [run(solve, tmp_path), run(solve, tmp_path)]))
    assert len(list(tmp_path.iterdir())) == 1
    forbid = "import jax; del jax.stages.Lowered.compile; "
    found += map(printed, [run(forbid + solve, tmp_path), run(solve, "off")])
    assert_allclose(found, km.solve(km.KLS(-1, 3, 0.5), 6, 0.5).flux, rtol=1e-12)


@pytest.mark.slow
def test_a_changed_package_meets_no_stale_entry(tmp_path):
    shutil.copytree(Path(km.__file__).parent, tmp_path / "klsmft")
    source = tmp_path / "klsmft" / "analysis" / "problems" / "dense" / "reading.py"
    solve = "print(float(km.solve(km.TASEP(1), 1, 0.5).flux))"
    assert printed(run(solve, "cache", tmp_path)) == pytest.approx(0.25)

    # Edited while a process that has read the old code is running.
    doubled = source.read_text().replace('"frequencies": ', '"frequencies": 2 * ')
    assert doubled != source.read_text()
    (tmp_path / "new").write_text(doubled)
    edit = f"km.solve; import os; os.replace('new', {str(source)!r}); "
    assert printed(run(edit + solve, "cache", tmp_path)) == pytest.approx(0.25)
    assert printed(run(solve, "cache", tmp_path)) == pytest.approx(0.5)
    assert len(list((tmp_path / "cache").iterdir())) == 2


CHANGING = """
import os, pathlib, shutil, jax, numpy as np
from klsmft.compiled import cache, executables
source = pathlib.Path("klsmft/analysis/solving.py")

def function(change, x):
    exec(change)
    return x

function.__module__ = "klsmft.example"
exec({first!r})
executables.executable(function, ("",), (np.ones(1),))
exec({between!r})
executables.executable(function, ({while_tracing!r},), (np.ones(2),))
print(len(cache.entries()))
"""
EDIT = "source.write_text(source.read_text() + '#')"
SWAP = "os.rename('klsmft', 'old'); os.rename('other', 'klsmft')"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "between", "while_tracing", "stored"),
    [
        ("", "", "", 2),
        ("", EDIT, "", 1),
        ("", "", EDIT, 1),
        ("", "source.unlink()", "", 1),
        ("", SWAP, "", 1),
        (SWAP, "", "", 0),
    ],
)
def test_nothing_is_stored_once_the_source_has_changed(
    tmp_path, first, between, while_tracing, stored
):
    for name in ("klsmft", "other"):
        shutil.copytree(Path(km.__file__).parent, tmp_path / name)
    script = CHANGING.format(first=first, between=between, while_tracing=while_tracing)
    assert printed(run(script, "cache", tmp_path)) == stored


@pytest.mark.slow
def test_a_cache_that_the_user_gave_jax_is_used_instead(tmp_path):
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    solve = "print(float(km.solve(km.TASEP(1), 2, 0.5).flux))"
    for _ in range(2):
        assert printed(run(solve, tmp_path / "ours", **theirs)) == pytest.approx(0.25)
        assert list((tmp_path / "jax").iterdir())
    assert not (tmp_path / "ours").exists()
