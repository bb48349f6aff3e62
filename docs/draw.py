"""Draws the manual's pictures from its own examples: ``make figures``.

The first example of each of these pages saves its picture, which so lands in ``docs/figures``.
"""

import os
import re
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent
PAGES = ["../README.md", "flux.md", "order.md", "chains.md", "networks.md", "fluctuations.md"]

if __name__ == "__main__":
    matplotlib.use("agg")
    matplotlib.rcParams.update({"figure.figsize": (5.6, 4.2), "savefig.dpi": 100})
    os.chdir(DOCS / "figures")
    for page in PAGES:
        text = (DOCS / page).read_text(encoding="utf-8")
        exec(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[0], {})
