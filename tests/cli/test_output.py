"""Output reaches streams, survives any encoding, and fails cleanly where it cannot be written."""

import io
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from samples import DATA

import klsmft as km
from klsmft.cli import main
from klsmft.cli.app import COMMANDS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's /proc and limits")

EXACT = "exact --model tasep --q 1 --size 4 --density 0.5"
DERIVE = "derive --model tasep --n 1"
HELP = ["--help", *(f"{command.__name__.replace('_', '-')} --help" for command in COMMANDS)]


def run(line):
    return main(shlex.split(line))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "name", ["/dev/fd/{}", "/proc/self/fd/{}", "/proc/thread-self/fd/{}", "link", "folder/{}"]
)
def test_a_descriptor_is_appended_to(name):
    Path("all").write_text("earlier\n")
    with open("all", "a") as file:
        Path("first").symlink_to(f"/dev/fd/{file.fileno()}")
        Path("link").symlink_to("first")
        Path("folder").symlink_to("/dev/fd")
        assert run(f"{DERIVE} --output {name.format(file.fileno())}") == 0
        file.write("later\n")
    assert run(f"{DERIVE} --output alone") == 0
    assert Path("all").read_text() == f"earlier\n{Path('alone').read_text()}later\n"


@pytest.mark.parametrize(
    ("name", "stream"), [("/dev/stdout", "stdout"), ("/dev/stderr", "stderr"), ("all", "stdout")]
)
def test_a_file_that_the_shell_appends_to_is_kept(name, stream):
    Path("all").write_text("earlier\n")
    script = f"from klsmft.files import write_text; write_text({name!r}, 'later')"
    with open("all", "a") as file:
        subprocess.run([sys.executable, "-c", script], check=True, **{stream: file})
    assert Path("all").read_text() == "earlier\nlater"


def test_stdout_by_its_path_takes_the_place_of_the_table(capfd):
    assert run(f"{EXACT} --csv -") == 0
    table = capfd.readouterr().out
    assert run(f"{EXACT} --csv /dev/stdout --json /dev/null") == 0
    assert capfd.readouterr() == (table, "")
    assert run(f"{EXACT} --csv - --json /dev/stdout") == 2
    assert "only one" in capfd.readouterr().err


def test_a_pipe_gets_the_whole_file():
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as named:
        reading, writing = os.pipe()
        assert run(f"{EXACT} --json pipe --csv /dev/fd/{writing}") == 0
        os.close(writing)
        assert json.load(named)["rows"][0]["flux"] == pytest.approx(1 / 3)
    with open(reading) as unnamed:
        assert len(unnamed.readlines()) == 2
    assert Path("pipe").is_fifo()


def test_a_stream_that_will_not_do_is_refused_before_the_work(capsys):
    Path("data").write_text("precious")
    with open("data") as file, open("log", "w") as log:
        assert run(f"{EXACT} --csv /dev/fd/{file.fileno()}") == 2
        out, err = capsys.readouterr()
        assert not out and "not open for writing" in err
        with pytest.raises(km.InputError, match="needs an ordinary file"):
            km.simulate(km.TASEP(1), 10, 0.5, checkpoint=f"/dev/fd/{log.fileno()}")
    assert Path("data").read_text() == "precious"


FULL_DISK = """
import gc, resource, sys
import numpy as np
import klsmft as km
from klsmft.cli.output import figure
from klsmft.studies.sweep.checkpoint import Checkpoint

results, folder = km.load_sweep(sys.argv[1]), Checkpoint("batches", {"format_version": 1})

def draw(path):
    with figure(path) as drawing:
        km.plot_flux(results, "density", ax=drawing.subplots())

writers = [(km.save_sweep, results, f"old.{suffix}") for suffix in ("nc", "csv", "json")]
writers += [(draw, f"old.{suffix}") for suffix in ("png", "pdf", "svg")]
writers += [(km.save_model, km.KLS(), "old.toml"), (folder.save, 0, {"flux": np.ones(9999)})]
writers += [(lambda: km.simulate(km.TASEP(1), 1000, 0.5, sweeps=20, checkpoint="run.npz"),)]
import matplotlib.font_manager  # which may write a cache of its own
for limit, chosen in ((4096, writers[:1] + writers[3:6] + writers[7:]), (50, writers)):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    for write, *arguments in chosen:
        try:
            write(*arguments)
        except km.InputError as error:
            print(error)
        gc.collect()
"""


@pytest.mark.slow
def test_a_write_that_fails_is_an_error_and_leaves_the_old_file():
    old = {f"old.{suffix}": "old" for suffix in ("nc", "csv", "json", "png", "pdf", "svg", "toml")}
    for name, text in old.items():
        Path(name).write_text(text)
    command = [sys.executable, "-B", "-W", "ignore", "-c", FULL_DISK, DATA / "sweep-format-1.nc"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("cannot write") == done.stdout.count("File too large") == 15
    left = {str(path): path.read_text() for path in Path().rglob("*") if path.is_file()}
    assert left.pop("batches/settings.json") and left == old


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_help_results_and_errors_print_in_any_encoding(encoding, monkeypatch):
    def printed(line, status=0):
        stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stderr", stream)
        assert run(line) == status
        return stream.buffer.getvalue().decode(encoding)

    for line in HELP:
        text = printed(line)
        assert "Usage" in text and "\\u" not in text and "\\x" not in text
    assert "n -> inf" in printed("extrapolate --help")
    assert "unknown model '\\u0436'" in printed("rules --model ж", status=2)
    monkeypatch.setenv("KLSMFT_CACHE", "ж")
    assert "\\u0436" in printed("cache")


def test_help_shows_no_value_after_a_switch(capsys):
    for line in HELP:
        assert run(line) == 0
        text = capsys.readouterr().out
        assert "--help" in text and "bool" not in text.lower()
