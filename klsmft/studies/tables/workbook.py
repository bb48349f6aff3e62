"""One sheet of a workbook, as the lines that a spreadsheet would save as text.

python-calamine reads the cells, but gives an empty string both for an error value and for a formula
without a result, and leaves some such rows out. So in xlsx and ods files these cells are first
rewritten as text. In the binary formats, xls and xlsb, they stay empty cells.
"""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

from klsmft.errors import InputError, TooLargeError, unknown_name
from klsmft.memory import format_bytes
from klsmft.studies.tables.missing import ERROR_VALUE, no_number
from klsmft.studies.tables.numbers import UNCALCULATED

MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 10_000_000
"""The most cells that the sheets may span together, each up to its last cell with a value."""

Sheet = Sequence[Sequence[Any]]

_XLSX_FORMULA = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c\b(?P<cell>[^<>]*)>\s*"
    rb"<(?P=prefix)f\b(?P<formula>[^<>]*)(?:/>|>[^<]*</(?P=prefix)f>)\s*"
    rb"(?:<(?P=prefix)v\b[^<>]*(?:/>|>(?P<result>[^<]*)</(?P=prefix)v>)\s*)?</(?P=prefix)c>"
)
_XLSX_EMPTY_TEXT = re.compile(rb'<c ([^<>]*)t="inlineStr"\s*(?:/>|></c>)')
_ODS_CELL = re.compile(rb"<table:table-cell\b([^<>]*?)(/>|>(?:\s*<text:p>([^<]*))?)")


def sheet_lines(data: bytes, sheet: str | int | None, decimal: str | None) -> list[str]:
    """One sheet as lines, with tabs between the cells. Rows above its first cell are blank."""
    rows = _chosen(_sheets(data), sheet)
    lines = [("\t".join(_cell(x, decimal) for x in row) or '""') if row else "" for row in rows]
    return lines or [""]


def _sheets(data: bytes) -> dict[str, Sheet]:
    import python_calamine

    sheets: dict[str, Sheet] = {}
    try:
        readable = _with_failures_as_text(data) if data.startswith(b"PK") else data
        with python_calamine.load_workbook(io.BytesIO(readable)) as book:
            for name in book.sheet_names:
                sheet = book.get_sheet_by_name(name)
                top = sheet.start[0] if sheet.start else 0
                sheets[name] = [[]] * top + sheet.to_python(skip_empty_area=False)[top:]
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in the library is no Exception
        raise InputError(f"the workbook is damaged or locked ({error!s:.80})") from None
    return sheets


def _with_failures_as_text(data: bytes) -> bytes:
    """The workbook, with error values and formulas without a result rewritten as text.

    A small file can unpack to a large one, or name one cell far from the others: both are refused.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise TooLargeError(f"it unpacks to more than {format_bytes(MAX_UNPACKED_BYTES)}")
        names, changed, cells = archive.namelist(), {}, 0
        settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in names else b""
        stale = re.search(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"', settings)
        for name in (x for x in names if re.search(r"worksheets/.*xml$|^content.xml", x)):
            xml = archive.read(name)
            new = _marked_ods(xml) if name == "content.xml" else _marked_xlsx(xml, bool(stale))
            if (cells := cells + _extent(new)) > MAX_CELLS:
                raise TooLargeError(
                    f"its sheets span more than {MAX_CELLS:,} cells, which is the limit"
                )
            if new != xml:
                changed[name] = new
        if not changed:
            return data
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as rewritten:
            for name in dict.fromkeys(names):
                rewritten.writestr(name, changed.get(name) or archive.read(name))
    return copy.getvalue()


def _marked_xlsx(xml: bytes, stale: bool) -> bytes:
    """An xlsx sheet, with error values and formulas without a result as text.

    ``stale`` says that the workbook asks to be calculated when it is opened. Libraries that cannot
    calculate set that flag, and store 0 or nothing as each formula's result.
    """

    def formula(found: re.Match[bytes]) -> bytes:
        result, is_text = found["result"] or b"", b't="str"' in found["cell"]
        if result not in (b"", b"0", b"0.0") if stale else result or is_text:
            return found[0]
        if b't="array"' in found["formula"] and b":" in found["formula"]:
            # The other cells that it fills cannot be told from plain zeros.
            raise InputError(no_number("source of a range of cells", UNCALCULATED))
        place = b"".join(re.findall(rb' r="\w+"', found["cell"]))
        return b'<c%s t="str"><v>%s</v></c>' % (place, UNCALCULATED.encode())

    if any(tag in xml for tag in (b"<f>", b"<f ", b":f>", b":f ")):
        xml = _XLSX_FORMULA.sub(formula, xml)
    if b't="inlineStr"' in xml:  # pandas writes NaN as a text cell without text
        xml = _XLSX_EMPTY_TEXT.sub(rb'<c \1t="str"><v></v></c>', xml)
    return xml.replace(b' t="e"', b' t="str"')


def _marked_ods(xml: bytes) -> bytes:
    """The sheets of an ods file, with error values and formulas without a result as text.

    A failed formula is stored as an empty string or as 0. Its error value is only in the text
    shown.
    """

    def cell(found: re.Match[bytes]) -> bytes:
        attributes, shown = found[1], (found[3] or b"").decode()
        if b"table:formula=" not in attributes:
            return found[0]
        if ERROR_VALUE.fullmatch(shown):
            text = shown
        elif b'value-type="error"' in attributes:
            text = "#N/A"
        elif not shown and not re.search(rb'value=|value-type="string"', attributes):
            text = UNCALCULATED
        else:
            return found[0]
        repeats = b"".join(re.findall(rb' table:number-columns-repeated="\d+"', attributes))
        value = f' office:value-type="string" office:string-value="{text}"'.encode()
        return b"<table:table-cell" + repeats + value + found[2]

    return _ODS_CELL.sub(cell, xml) if b"table:formula=" in xml else xml


def _extent(xml: bytes) -> int:
    """Rows times columns, up to the last cell with a value."""
    rows, columns = 0, 0
    for letters, number in re.findall(rb'c r="([A-Z]{1,9})([0-9]{1,12})"[^<>]*(?<!/)>', xml):
        place = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
        rows, columns = max(rows, int(number)), max(columns, place)
    row = column = 0  # OpenDocument gives no places, but says how often a row or a cell repeats
    for kind, attributes in re.findall(rb"<table:table-(row|cell)\b([^<>]*)>", xml):
        repeats = re.search(rb'-repeated="([0-9]{1,18})', attributes)
        times = int(repeats[1]) if repeats else 1
        row, column = (row + times, 0) if kind == b"row" else (row, column + times)
        if b"value-type" in attributes:
            rows, columns = max(rows, row), max(columns, column)
    return rows * columns


def _chosen(sheets: dict[str, Sheet], wanted: str | int | None) -> Sheet:
    """The sheet with this name or number from 1; by default the only one with numbers."""
    if wanted is None:
        filled = [
            name
            for name, rows in sheets.items()
            if sum(any(type(x) in (int, float) or x == UNCALCULATED for x in row) for row in rows)
            > 1
        ] or [name for name, rows in sheets.items() if rows]
        if len(filled) > 1:
            raise InputError(
                f"choose one of the sheets {', '.join(filled[:20])} (--sheet, or --rate-sheet)"
            )
        return sheets[filled[0]] if filled else []
    by_number = {str(place): rows for place, rows in enumerate(sheets.values(), 1)}
    known = by_number | {name.casefold(): rows for name, rows in sheets.items()}
    key = str(wanted).casefold()
    if key not in (known := by_number if isinstance(wanted, int) else known):
        raise unknown_name("sheet", wanted, sheets)
    return known[key]


def _cell(value: Any, decimal: str | None) -> str:
    """A cell as text. Three decimals get a fourth, so that they are not read as thousands."""
    if type(value) in (int, float):
        text = re.sub(r"(?<=\.\d{3})(?!\d)", "0", repr(value).removesuffix(".0"))
        return text.replace(".", decimal or ".")
    text = " ".join(str(value).split())
    return '"{}"'.format(text.replace('"', '""')) if '"' in text or " #" in text else text
