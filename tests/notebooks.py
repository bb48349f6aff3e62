"""Execute the notebooks, each in a new kernel and an empty folder. Any error or warning fails.

python tests/notebooks.py [--store] [NOTEBOOK ...]
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from klsmft.files import write_text

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def faults(path, store):
    notebook = nbformat.read(path, as_version=4)
    if not store and any(cell.execution_count is None for cell in code_cells(notebook)):
        yield "it is stored without its output: run this script with --store"
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        client = NotebookClient(notebook, timeout=900, record_timing=False, resources=resources)
        client.create_kernel_manager().transport = "ipc"
        client.km.ip = str(Path(folder, "kernel"))
        client.execute(cleanup_kc=True)
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    complaints = [output.text for output in outputs if output.get("name") == "stderr"]
    yield from complaints
    if store and not complaints:
        write_text(path, nbformat.writes(notebook) + "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, metavar="NOTEBOOK")
    parser.add_argument("--store", action="store_true", help="keep the new output in each file")
    arguments = parser.parse_args()
    os.environ["KLSMFT_PROGRESS"] = "off"
    paths = arguments.paths or sorted(NOTEBOOKS.glob("*.ipynb"))
    failed = not paths
    for path in paths:
        start = time.perf_counter()
        found = list(faults(path, arguments.store))
        print(f"{path.name}: {'; '.join(found) or 'ok'} ({time.perf_counter() - start:.0f} s)")
        failed |= bool(found)
    return failed


if __name__ == "__main__":
    sys.exit(main())
