"""Writing a table in the format that its file's suffix names."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddsl_xp.results.atomic import replacing

if TYPE_CHECKING:
    import pandas

TABLES = (".csv", ".tsv", ".xlsx", ".dta", ".json", ".tex")
PICTURES = (".png", ".svg", ".pdf", ".eps", ".ps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".svgz", ".pgf")
_OTHERS = ".xls .ods .parquet .feather .h5 .hdf5 .nc .mat .npy .npz .pkl .pickle .rds .rdata .sav .html .xml .yaml .yml"
NAMED = (*TABLES, *PICTURES, *_OTHERS.split(), ".md", ".docx", ".gz", ".jsonl", ".gif", ".ddsl")
"""The suffixes that promise a format. Any other promises none."""


def write_table(frame: pandas.DataFrame, path: Path) -> None:
    """As CSV, unless the suffix names another of `TABLES`."""
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".dta":
            frame.rename(columns=_stata_names(frame)).to_stata(file, write_index=False, version=118)
        elif suffix == ".json":
            frame.to_json(file, orient="records", double_precision=15)
        elif suffix == ".tex":
            file.write(frame.to_latex(index=False, escape=True, float_format="%.4g", na_rep="").encode())
        elif suffix == ".xlsx":
            _inert(frame).to_excel(file, index=False, engine="openpyxl")
        else:
            _inert(frame).to_csv(file, index=False, encoding="utf-8", sep="\t" if suffix == ".tsv" else ",")


def _inert(frame: pandas.DataFrame) -> pandas.DataFrame:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell

    frame = frame.rename(columns=inert)
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = frame[name].map(inert)
    return frame


def _stata_names(frame: pandas.DataFrame) -> dict[str, str]:
    """Stata's names hold only letters, digits and underscores, and at most 32 of them."""
    names: dict[str, str] = {}
    for i, column in enumerate(frame.columns):
        name = re.sub(r"\W+", "_", column.replace("[>]", "_next")).strip("_")[:32]
        names[column] = f"{name[:27]}_{i}" if name in names.values() else name
    return names
