"""One sheet of an Excel workbook, as a table."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from ddsl_xp.errors import ModelError, Where, suggestion
from ddsl_xp.extras import optional
from ddsl_xp.reading.cells import Table, table_of_rows
from ddsl_xp.reading.files import open_archive
from ddsl_xp.reading.limits import require_room


def table_of_sheet(data: bytes, path: str, where: Where | None, name: str | None) -> Table:
    """A formula that has no stored result stands as its text."""
    archive, members = open_archive(data), _members(data)
    if name is not None and name not in members:
        raise ModelError(f"{path}: there is no sheet `{name}`{suggestion(name, members)}", where)
    for each in members if name is None else [name]:
        require_room(_count_elements(archive.read(members[each]), b"c"), path, where)
    results = _sheets(data, results=True)
    if name is None:
        filled = [title for title, sheet in results.items() if _is_filled(sheet)]
        if len(filled) > 1:
            raise ModelError(f"{path}: say which `sheet` to take{suggestion('', members)}", where)
        name = next(iter(filled or results))
    values = results[name].iter_rows(values_only=True)
    if _count_elements(archive.read(members[name]), b"f"):
        values = _with_formulas(results[name], _sheets(data, results=False)[name], _awaits_calculation(archive))
    rows = table_of_rows(path, values, where).rows
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    return Table(path, [row._replace(cells=row.cells[margin:]) for row in rows])


def _members(data: bytes) -> dict[str, str]:
    """The file of each sheet within the archive, found without parsing any."""
    reader = optional("openpyxl", "data").reader.excel.ExcelReader(io.BytesIO(data), read_only=True)
    reader.read_manifest()
    reader.read_workbook()
    sheets = reader.parser.find_sheets()
    return {sheet.name: link.target for sheet, link in sheets if link.target in reader.valid_files}


def _count_elements(xml: bytes, tag: bytes) -> int:
    root = re.search(rb"<(\w+:|)worksheet", xml[:2000])
    opening = b"<" + (root[1] if root else b"") + tag
    return xml.count(opening + b" ") + xml.count(opening + b">")


def _sheets(data: bytes, results: bool) -> dict[str, Any]:
    book = optional("openpyxl", "data").load_workbook(io.BytesIO(data), read_only=True, data_only=results)
    for sheet in book.worksheets:
        # Some programs state a size that is too small, and the rows beyond it would be lost.
        sheet.reset_dimensions()
    return {sheet.title: sheet for sheet in book.worksheets}


def _is_filled(sheet: Any) -> bool:
    return any(x is not None for row in sheet.iter_rows(max_row=1000, values_only=True) for x in row)


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the program that wrote the workbook left it to the spreadsheet to work out its formulas."""
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)


def _with_formulas(results: Any, formulas: Any, awaits_calculation: bool) -> Iterator[list[Any]]:
    def pairs() -> Iterator[list[tuple[Any, Any]]]:
        for stored, written in zip(results.iter_rows(), formulas.iter_rows(), strict=True):
            yield list(zip(stored, written, strict=True))

    # XlsxWriter stores 0 as the result of every formula.
    are_placeholders = awaits_calculation and not any(
        result.value for row in pairs() for result, cell in row if cell.data_type == "f"
    )

    def value(result: Any, cell: Any) -> Any:
        is_empty_text = result.data_type == "str"
        if cell.data_type == "f" and (result.value is None or are_placeholders) and not is_empty_text:
            return cell.value if isinstance(cell.value, str) else getattr(cell.value, "text", "=TABLE()")
        return result.value

    return ([value(*pair) for pair in row] for row in pairs())
