"""Fixtures that several folders share."""

import gc
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest


def pytest_configure(config):
    """A run shows no progress, and has a cache of its own, which its workers share.

    `KLSMFT_TEST_CACHE` names a folder instead, so that several runs compile each function once.
    """
    os.environ["KLSMFT_PROGRESS"] = "off"
    gc.set_threshold(50_000, 20, 20)  # tracing makes so many objects that collecting takes a tenth
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["KLSMFT_CACHE"] = os.environ.get("KLSMFT_TEST_CACHE", folder.name)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The examples in docstrings are slow, as many of them compile."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Linux allows a process 65,530 memory maps, and XLA aborts beyond that. Each compiled function
    takes hundreds, so a worker drops them all when it has used half."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 32_000:
        import jax

        from klsmft.compiled.executables import _executable

        _executable.cache_clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compiles(tmp_path):
    if shutil.which("pdflatex") is None:
        if os.environ.get("CI") == "true":
            pytest.fail("pdflatex is needed in CI")
        pytest.skip("pdflatex is not installed, so the LaTeX is not compiled")

    def check(*documents):
        """Several documents with one preamble are compiled as one, which saves most of the time."""
        parts = [re.split(r"\\(?:begin|end)\{document\}", document) for document in documents]
        (preamble,) = {part[0] for part in parts}
        body = "\\clearpage\n".join(part[1] for part in parts)
        source = f"{preamble}\\begin{{document}}{body}\\end{{document}}"
        (tmp_path / "a.tex").write_text(source, encoding="ascii")
        command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=300)
        log = (tmp_path / "a.log").read_text(errors="replace")
        assert run.returncode == 0, log[-1500:]
        assert not re.findall(r"Overfull.*|Missing character.*|LaTeX Warning.*", log)

    return check
