"""Genes from FASTA, or from one plain sequence."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from klsmft.errors import InputError, PhysicsWarning, naming, warn
from klsmft.files import PathLike, Text, read_text, report_reading, stem_of
from klsmft.studies.tables.arranging import chosen_genes
from klsmft.studies.tables.messages import listed_genes
from klsmft.studies.tables.missing import ERROR_VALUE
from klsmft.studies.tables.source import MAX_BYTES

STOPS = ("TAA", "TAG", "TGA")
_STARTS = ("ATG", "GTG", "TTG", "CTG")


@dataclass
class _Record:
    """One gene of the file. ``fault`` says why it cannot be used; a ``plain`` one has no title."""

    title: str
    lines: list[str] = field(default_factory=list)
    fault: str = ""
    plain: bool = False


def read_sequences(
    path: PathLike, genes: str | Sequence[str] | None = None
) -> dict[str, list[str]]:
    r"""Read the codons of genes, from a FASTA file or from one plain sequence.

    A gene's name is the first word of its title, or the whole title if another gene has that word
    too. A plain sequence is named after its file. Spaces, and the numbers that start a line, are no
    part of a sequence. A faulty record, such as one that is not whole codons, is left out with a
    warning.

    Args:
        path: a text file, which may be packed by gzip.
        genes: the names of the genes to read; by default all.

    Returns:
        A dict with the list of codons of each gene, by its name. They are in capital DNA letters.

    Raises:
        InputError: if a gene that was asked for is missing or faulty, or all are faulty.

    Warns:
        PhysicsWarning: if a gene has no start codon, or a stop codon inside. All of it is taken as
            coding even so.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "genes.fasta")
        ...     _ = path.write_text(">luc a reporter\naug gcu uaa\n")
        ...     print(read_sequences(path))
        {'luc': ['ATG', 'GCT', 'TAA']}
    """
    return sound_genes(path, genes, lambda _: "")


def sound_genes(
    path: PathLike, wanted: Any, fault_of: Callable[[list[str]], str]
) -> dict[str, list[str]]:
    """`read_sequences`, with a further check: ``fault_of(codons)`` gives a fault, or no text."""
    with naming(path):
        text = read_text(path, MAX_BYTES)
        records = _named(_records(text, stem_of(path)))
        genes, faults = {}, {}
        for name in chosen_genes(list(records), wanted):
            letters = "".join(records[name].lines)
            codons, fault = re.findall("...", letters), records[name].fault
            if not fault and (len(letters) % 3 or not letters):
                fault = f"it has {len(letters)} nucleotides, which are not whole codons"
            if fault := fault or fault_of(codons):
                faults[name] = f"{name!r:.40}: {fault}"
            else:
                genes[name] = codons
        if faults and (wanted is not None or not genes):
            raise InputError(next(iter(faults.values())))
    text.warn_if_garbled(genes)
    count = sum(map(len, genes.values()))
    some = listed_genes(genes, 3)
    report_reading(path, f"{len(genes):,} gene{'s' * (len(genes) > 1)} ({some}), {count:,} codons")
    if faults:
        warn(f"{path}: left out {len(faults):,} of {len(records):,} genes. {_first(faults)}")
    if doubts := {name: x for name in genes if (x := _doubt(name, genes[name], records[name]))}:
        warn(f"{path}: all of a sequence is taken as coding, but {_first(doubts)}", PhysicsWarning)
    return genes


def as_dna(letters: str) -> str:
    return letters.upper().replace("U", "T")


def _records(text: Text, stem: str) -> list[_Record]:
    records: list[_Record] = []
    for number, written in enumerate(text.split("\n"), 1):
        line = written.strip().rstrip(",;\t").strip('"')  # as a spreadsheet saves it
        if line.startswith(">"):
            records.append(_Record(" ".join(line[1:].split()) or f"gene {len(records) + 1}"))
            continue
        failed = written.strip() == '""' or ERROR_VALUE.match(line.strip())
        if not failed and (not line or line[0] in ";#"):
            continue
        records = records or [_Record(stem, plain=True)]
        letters = as_dna("".join(line.lstrip("0123456789").removesuffix("*").split()))
        if failed or (stray := re.search("[^ACGTRYKMSWBDHVN]", letters)):
            why = f"{written.strip():.40} stands in place of nucleotides"
            why = why if failed or not stray else f"{stray[0]!r} is no nucleotide"
            records[-1].fault = records[-1].fault or f"line {number}: {why}"
        records[-1].lines.append(letters)
    if not records:
        raise InputError("it holds no sequence")
    return records


def _named(records: list[_Record]) -> dict[str, _Record]:
    """The records by their genes' names. A record that is repeated exactly counts once."""

    def word(record: _Record) -> str:
        return record.title if record.plain else record.title.split()[0]

    words, named = Counter(map(word, records)), dict[str, _Record]()
    for record in records:
        first = named.setdefault(word(record) if words[word(record)] == 1 else record.title, record)
        if "".join(first.lines) != "".join(record.lines):
            first.fault = "there are two genes of that name, and they differ"
    return named


def _doubt(name: str, codons: list[str], record: _Record) -> str:
    """Why a record may not be exactly one coding sequence; empty if there is no reason to doubt."""
    inside = next((k for k, codon in enumerate(codons[:-1], 1) if codon in STOPS), 0)
    found = ["no start codon"] * (codons[0] not in _STARTS)
    found += [f"a stop inside, at codon {inside}"] * bool(inside)
    if len(record.lines) > 1 and all(x.startswith("ATG") and len(x) > 3 for x in record.lines):
        found += ["lines that each start as a gene does"] * record.plain
    return f"{name!r:.40} has {' and '.join(found)}" * bool(found)


def _first(faults: dict[str, str]) -> str:
    """The first three faults, and how many more there are."""
    more = f"; and {len(faults) - 3:,} more" * (len(faults) > 3)
    return "; ".join(list(faults.values())[:3]) + more
