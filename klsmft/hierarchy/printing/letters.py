"""Users' names in LaTeX: escaped, and in letters that pdflatex has without further packages."""

import re
import unicodedata

from klsmft.hierarchy.printing.boxes import Box, row

_GREEK_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega epsilon vartheta phi varpi varrho "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega ell hbar"
)
_MACROS = dict(zip("αβγδεζηθικλμνξπρςστυφχψωϵϑϕϖϱΓΔΘΛΞΠΣΥΦΨΩℓħ", _GREEK_NAMES.split(), strict=True))
_SPELLED = {name: letter for letter, name in _MACROS.items()}
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_TEXT_LETTERS = dict(zip("ßøØæÆœŒłŁı", re.findall(r"\w+", "ss o O ae AE oe OE l L i"), strict=True))

# A combining mark: its accent in a formula, and in text.
_ACCENTS = {
    "\u0300": ("grave", "`"),
    "\u0301": ("acute", "'"),
    "\u0302": ("hat", "^"),
    "\u0303": ("tilde", "~"),
    "\u0304": ("bar", "="),
    "\u0306": ("breve", "u"),
    "\u0307": ("dot", "."),
    "\u0308": ("ddot", '"'),
    "\u030a": ("mathring", "r"),
    "\u030c": ("check", "v"),
}
_ESCAPES = {mark: "\\" + mark for mark in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": "{`}",
    '"': "''",
    "–": "--",
    "—": "---",
    "’": "'",
}


def symbol(name: str, notebook: bool = False) -> Box:
    r"""A name as a physicist would write it. In a ``notebook``, Ł stays a letter, not a macro.

    >>> [symbol(name).source for name in ("lambda", "k_on", "ε2", "inflow")]
    ['\\lambda ', 'k_{\\mathrm{on}}', '\\varepsilon _{2}', '\\mathrm{inflow}']
    """
    stem, index = (_word(part, notebook) for part in stem_and_index(name))
    whole = stem
    if index.width:
        whole = Box(f"{stem.source}_{{{index.source}}}", stem.width + 0.85 * index.width + 0.05)
    return Box(whole.source, whole.width, parts=tuple(_upright(c, notebook) for c in name))


def stem_and_index(name: str) -> tuple[str, str]:
    """The part of a name that `symbol` writes on the line, and the part that is its subscript.

    >>> stem_and_index("k_on"), stem_and_index("q0"), stem_and_index("inflow")
    (('k', 'on'), ('q', '0'), ('inflow', ''))
    """
    match = re.fullmatch(r"([^_]+)_(.+)|([^_0-9]+)([0-9]+)", name)
    return (match[1] or match[3], match[2] or match[4]) if match else (name, "")


def literal(name: str, notebook: bool = False) -> Box:
    """A name letter for letter, for when `symbol` would make two names look the same."""
    return row(*(_upright(c, notebook) if c.isascii() else _code_point(c) for c in name))


def escape(text: str) -> str:
    r"""Any text, safe in a paragraph and able to break across lines.

    >>> escape("50% of a_b")
    '50\\% of a\\_b'
    """
    words = ([_text_letter(letter) for letter in word] for word in text.split())
    return " ".join(
        (r"\allowbreak{}" if len("".join(word)) > 24 else "").join(word) for word in words
    )


def _word(word: str, notebook: bool) -> Box:
    word = _SPELLED.get(word, word)
    if len(word) == 1:
        return _letter(word, notebook)
    letters = row(*(_letter(letter, notebook) for letter in word))
    if word.isascii() and word.isdigit():
        return letters
    return Box(rf"\mathrm{{{letters.source}}}", letters.width)


def _upright(letter: str, notebook: bool) -> Box:
    box = _letter(letter, notebook)
    return Box(rf"\mathrm{{{box.source}}}", box.width)


def _letter(letter: str, notebook: bool = False) -> Box:
    letter = _LIKE_LATIN.get(letter, letter)
    if letter.isascii():
        wide = 1.1 if letter in "MW" else 0.92 if letter.isupper() or letter in "mw" else 0.6
        return Box(r"\_" if letter == "_" else letter, 0.5 if letter.isdigit() else wide)
    if letter in _MACROS:
        return Box(f"\\{_MACROS[letter]} ", 0.85 if letter.isupper() or letter == "ϖ" else 0.7)
    if letter in _TEXT_LETTERS:
        written = letter if notebook else "\\" + _TEXT_LETTERS[letter]
        return Box(rf"\text{{{written}}}", 1.05)
    base, *marks = list(unicodedata.normalize("NFKD", letter))
    if base == letter or not base.isalnum() or not set(marks) <= _ACCENTS.keys():
        return _code_point(letter)
    box = _letter(base, notebook)
    for mark in marks:
        box = Box(rf"\{_ACCENTS[mark][0]}{{{box.source}}}", max(box.width, 0.6))
    return box


def _code_point(letter: str) -> Box:
    """What stands for a letter that the standard fonts lack: Cyrillic or Chinese, say."""
    digits = f"{ord(letter):04X}"
    return Box(rf"\langle \mathtt{{U{digits}}}\rangle ", 1.35 + 0.53 * len(digits))


def _text_letter(letter: str) -> str:
    if letter in _ESCAPES or (letter.isascii() and letter.isprintable()):
        return _ESCAPES.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]][1]}{{{base}}}"
    return f"${(_code_point if letter.isascii() else _letter)(letter).source}$"
