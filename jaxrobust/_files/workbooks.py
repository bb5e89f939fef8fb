"""Excel workbooks, read and written through openpyxl."""

from __future__ import annotations

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from jaxrobust._text import Row, Stored, Uncalculated, text

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_UNPACKED_BYTES = 256 * 2**20
MAX_COLUMNS = 2**14

# Programs that write formulas without calculating them store a zero or an old value, and set one of these flags.
# They are looked for in the XML, because openpyxl reports the first as set whenever it is absent.
_AWAITS_CALCULATION = re.compile(
    rb"""<(\w+:)?calcPr\b[^>]*\b(fullCalcOnLoad=["'](1|true)|calc(Completed|OnSave)=["'](0|false))"""
)


class Sheet(NamedTuple):
    """The rows of one sheet that are not empty, and whether they are all of them."""

    title: str
    rows: list[Row]
    is_whole: bool


def read_sheets(data: bytes, most: int) -> list[Sheet]:
    """Read every sheet of a workbook. A formula gives the value that was saved with it, if that can be trusted.

    Args:
        data: The content of an .xlsx file.
        most: How many rows that are not empty are read from one sheet.
    """
    import openpyxl

    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            archive = stack.enter_context(zipfile.ZipFile(io.BytesIO(data)))
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB")
            settings = [archive.read(name) for name in archive.namelist() if re.search(r"workbook\w*\.xml$", name)]
            is_calculated = not any(map(_AWAITS_CALCULATION.search, settings))

            # openpyxl gives either the saved values or the formulas, so the workbook is opened once for each.
            values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            stack.callback(values.close)
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            stack.callback(formulas.close)
            pairs = zip(values.worksheets, formulas.worksheets, strict=True)
            return [_sheet(saved, typed, is_calculated, most) for saved, typed in pairs]
    except Exception as error:  # A damaged file fails in the zip, XML or spreadsheet layer, each in its own way.
        raise ValueError(f"it is not an .xlsx workbook that can be read: {error}") from None


def _sheet(values: ReadOnlyWorksheet, formulas: ReadOnlyWorksheet, is_calculated: bool, most: int) -> Sheet:
    values.reset_dimensions()  # Some programs state them wrongly, which would cut the sheet short.
    formulas.reset_dimensions()
    rows: list[Row] = []
    for number, (saved, typed) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        cells = [_cell(value, formula, is_calculated) for value, formula in zip(saved, typed, strict=True)]
        if not any(cells):
            continue
        if len(rows) == most:
            return Sheet(values.title, rows, is_whole=False)
        rows.append(Row(number, cells))
    return Sheet(values.title, rows, is_whole=True)


def _cell(saved: ReadOnlyCell, typed: ReadOnlyCell, is_calculated: bool) -> str:
    if typed.data_type == "f":
        has_no_value = saved.value is None and saved.data_type == "n"  # A formula may also give empty text.
        if has_no_value or not is_calculated:
            return Uncalculated(typed.value if isinstance(typed.value, str) else "{=...}")
    if saved.value is None:
        return ""
    if type(saved.value) in (int, float):
        return Stored.of(saved.value)
    return text.normalized(str(saved.value)).strip()


def as_workbook(table: Iterable[Sequence[object]]) -> bytes:
    """Return the content of an .xlsx file with one sheet, in which text stays text, whatever it starts with."""
    import openpyxl

    book = openpyxl.Workbook()
    sheet = book.active
    for row, values in enumerate(table, 1):
        for column, value in enumerate(values, 1):
            if not isinstance(value, str):
                sheet.cell(row, column, value)
            elif value:
                printable = "".join(character if character.isprintable() else " " for character in value)
                sheet.cell(row, column, printable).data_type = "s"
    sheet.freeze_panes = "A2"
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
