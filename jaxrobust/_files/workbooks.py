"""Excel workbooks, through openpyxl. A sheet is read as the CSV text that it would be saved as."""

from __future__ import annotations

import csv
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

from jaxrobust._text import NoTable, decode

MAX_UNPACKED_BYTES = 256 * 2**20


def from_one_sheet(data: bytes, most: int, parse: Callable[[str], Any]) -> Any:
    """`parse` of the one sheet that holds the table. Formulas give the values that were saved with them."""
    found, lacks = {}, []
    for title, content in _sheets(data, most):
        try:
            found[title] = parse(content)
        except NoTable as error:
            lacks.append(f"sheet {title!r}: {error}")
        except ValueError as error:
            raise ValueError(f"sheet {title!r}: {error}") from None
    if len(found) != 1:
        raise ValueError(
            f"the sheets {', '.join(found)} all hold such a table; keep one" if found else "; ".join(lacks)
        )
    return next(iter(found.values()))


def _sheets(data: bytes, most: int) -> list[tuple[str, str]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings(action="ignore"):
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB")
            sheets = []
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = itertools.islice(sheet.iter_rows(values_only=True), most + 1000)
                csv.writer(buffer := io.StringIO(), lineterminator="\n").writerows(rows)
                sheets.append((sheet.title, decode(buffer.getvalue().encode())))
            return sheets
    except Exception as error:  # a damaged file fails in the zip, XML or spreadsheet layer, each in its own way
        raise ValueError(f"it is not an .xlsx workbook that can be read: {error}") from None


def as_workbook(table: list[list[Any]]) -> bytes:
    """Text stays text, whatever it starts with."""
    import openpyxl

    book = openpyxl.Workbook()
    for i, row in enumerate(table, 1):
        for j, value in enumerate(row, 1):
            if isinstance(value, str) and value:
                book.active.cell(i, j, "".join(c if c.isprintable() else " " for c in value)).data_type = "s"
            elif value != "":
                book.active.cell(i, j, value)
    book.active.freeze_panes = "A2"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()
