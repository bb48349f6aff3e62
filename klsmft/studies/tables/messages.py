"""Lists of names and of line numbers, shortened to fit into a message."""

import itertools
from collections.abc import Collection, Sequence


def listed(names: Collection[object], most: int = 8) -> str:
    """The first ``most`` names, and how many more there are.

    >>> listed("abc"), listed("abcde", 2)
    ('a, b, c', 'a, b and 3 more')
    """
    more = f" and {len(names) - most:,} more" * (len(names) > most)
    return ", ".join(map(str, itertools.islice(names, most))) + more


def listed_genes(names: Collection[str], most: int = 5) -> str:
    """As `listed`, with each name cut to 40 characters, since it may be a whole FASTA title."""
    return listed([name[:40] for name in names], most)


def named_lines(lines: Sequence[int], place: str = "line") -> str:
    """The numbers of some lines, or of some columns if ``place`` is ``"column"``.

    >>> named_lines([3]), named_lines(range(1, 9))
    ('line 3', 'lines 1, 2, 3, 4, 5 and 3 more')
    """
    return f"{place}{'s' * (len(lines) > 1)} {listed(lines, 5)}"
