"""Where the files that released versions wrote are kept."""

from pathlib import Path

DATA = Path(__file__).parent / "data"
