"""Fixtures that several folders share."""

import os
import re
import shutil
import subprocess
import tempfile

import pytest


def pytest_configure(config):
    """A run has a cache of its own, which its workers share, and shows no progress."""
    os.environ["KLSMFT_PROGRESS"] = "off"
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["KLSMFT_CACHE"] = folder.name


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
