"""The small shared modules: files, estimates, errors and memory."""

import math
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from klsmft import Estimate, InputError, TooLargeError, memory
from klsmft.errors import unknown_name, whole_number
from klsmft.files import atomic_path, check_writable, read_text, write_text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_text_is_decoded(tmp_path, encoding):
    (tmp_path / "a").write_bytes("Dichte € ü\r\n1\r2\n".encode(encoding))
    assert read_text(tmp_path / "a", 1000) == "Dichte € ü\n1\n2\n"


def test_a_stated_encoding_is_used(tmp_path):
    (tmp_path / "a").write_bytes("поток".encode("cp1251"))
    assert read_text(tmp_path / "a", 5, "cp1251") == "поток"
    for encoding in ("utf-8", "no-such-code"):
        with pytest.raises(InputError, match="as text"):
            read_text(tmp_path / "a", 5, encoding)
    with pytest.raises(TooLargeError):
        read_text(tmp_path / "a", 4)


def test_unreadable_paths(tmp_path):
    for path in (tmp_path, tmp_path / "absent", "~no-such-user/a"):
        with pytest.raises(InputError, match="cannot read"):
            read_text(path, 10)


def test_an_interrupted_write_leaves_the_old_file_and_no_scratch(tmp_path):
    write_text(tmp_path / "a.csv", "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "a.csv") as scratch:
        assert scratch.suffix == ".csv"
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "old"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")
def test_writing_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / ("a" * 250), tmp_path / "link"
    target.touch(0o640)
    link.symlink_to(target)
    write_text(link, "ε\n")
    assert link.is_symlink()
    assert target.read_bytes() == "ε\n".encode()
    assert target.stat().st_mode & 0o777 == 0o640


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private_while_it_is_written(tmp_path):
    (tmp_path / "private").touch(0o600)
    before = os.umask(0o022)
    try:
        with atomic_path(tmp_path / "private") as scratch:
            assert scratch.stat().st_mode & 0o777 == 0o600
        write_text(tmp_path / "new", "for all")
    finally:
        os.umask(before)
    assert (tmp_path / "new").stat().st_mode & 0o777 == 0o644


def test_reading_takes_the_memory_of_the_file_and_not_of_the_limit(tmp_path):
    (tmp_path / "a").write_text("small")
    tracemalloc.start()
    try:
        assert read_text(tmp_path / "a", 200_000_000) == "small"
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_unwritable_paths_are_refused_and_checking_leaves_nothing(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "a", f"{tmp_path}/folder/"):
        with pytest.raises(InputError, match="cannot write"):
            check_writable(path)
    check_writable(tmp_path / "a")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("value", "error", "printed"),
    [
        (0.159048, 3.1e-5, "0.15905(3)"),
        (0.036524, 1.4e-5, "0.036524(14)"),
        (0.0996, 0.0096, "0.100(10)"),
        (-1234.5678, 56, "-1235(56)"),
        (-1e-5, 0.003, "0.000(3)"),
        (3.00543e-6, 2e-10, "3.0054(2)e-06"),
        (2.5e9, 3e7, "2.50(3)e+09"),
        (0, 3e-320, "0 ± 3e-320"),
        (0, 2e-6, "0 ± 2e-06"),
        (-1e-8, 1.2e-6, "0 ± 1.2e-06"),
        (1e-6, 2e-6, "1(2)e-06"),
        (0.25, 0, "0.25(0)"),
        (0.25, 1e-310, "0.25 ± 1e-310"),
        (0.25, math.inf, "0.25 ± inf"),
        (math.nan, math.nan, "nan ± nan"),
    ],
)
def test_an_estimate_prints_its_justified_digits(value, error, printed):
    assert str(Estimate(value, error)) == printed


def test_estimates_of_arrays():
    estimate = Estimate(np.array([0.123, 0.456]), np.array([0.02, 0.003]))
    assert str(estimate) == "[0.12(2) 0.456(3)]"
    assert (float(estimate[1]), estimate[1].error) == (0.456, 0.003)


def test_whole_numbers_and_guesses():
    assert [whole_number("n", n, 1) for n in (1, 1e4, np.int32(3))] == [1, 10_000, 3]
    for bad in (0, 2.5, True, "3", None, math.nan, math.inf):
        with pytest.raises(InputError, match="n must be a whole number of at least 1"):
            whole_number("n", bad, 1)
    assert "did you mean 'Flux'" in str(unknown_name("column", "flx", ["Flux", "c"]))
    assert "did you mean" not in str(unknown_name("column", "speed", ["Flux", "c"]))


@pytest.mark.parametrize(
    ("membership", "folder", "name"),
    [("0::/job/step", "", "memory.max"), ("4:memory:/job/step", "memory", "memory.limit_in_bytes")],
)
def test_memory_respects_the_limit_of_a_batch_job(membership, folder, name, tmp_path, monkeypatch):
    job = tmp_path / "sys/fs/cgroup" / folder / "job"
    for made in (job / "step", tmp_path / "proc/self"):
        made.mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"5:cpu:/other\n{membership}\n")
    (job / name).write_text("200000000\n")
    (job / "step" / name).write_text("max\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    memory.require_memory(1e8, "this", "ask for less")
    with pytest.raises(TooLargeError, match="needs about 1 GB, and this process may have 200 MB"):
        memory.require_memory(999_900_000, "this", "ask for less")
    with pytest.raises(TooLargeError, match="more than"):
        memory.require_memory(2**2000, "this", "ask for less")


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "6400000 100000"}, 16),
        ("3:cpu,cpuacct:/job", {"cpu,cpuacct/job/cpu.cfs_quota_us": "200000"}, 2),
        ("3:cpu,cpuacct:/job", {"cpu,cpuacct/job/cpu.cfs_quota_us": "-1"}, 16),
    ],
)
def test_cores_respect_the_quota_of_a_batch_job(membership, files, cores, tmp_path, monkeypatch):
    files = files | {"cpu,cpuacct/job/cpu.cfs_period_us": "100000"}
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert memory.count_cores() == cores


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
@pytest.mark.slow
def test_memory_respects_ulimit():
    script = """
import resource; resource.setrlimit(resource.RLIMIT_AS, (2_200_000_000,) * 2)
import numpy as np, klsmft as km
try:
    km.sweep(km.TASEP(1), 1, np.linspace(0, 1, 8000), gaps=10000)
except km.TooLargeError as error:
    print(error)
"""
    few_threads = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, env=few_threads)
    assert b"this process may have" in run.stdout, run.stderr[-500:]
