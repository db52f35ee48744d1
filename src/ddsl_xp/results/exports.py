"""Writing a table in the format that its file's suffix names."""

from __future__ import annotations

import math
import re
import unicodedata
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from ddsl_xp.errors import warn
from ddsl_xp.results.atomic import replacing

if TYPE_CHECKING:
    import pandas

TABLES = (".csv", ".tsv", ".xlsx", ".dta", ".json", ".tex")
PICTURES = (".png", ".svg", ".pdf", ".eps", ".ps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".svgz", ".pgf")
_OTHERS = ".xls .ods .parquet .feather .h5 .hdf5 .nc .mat .npy .npz .pkl .pickle .rds .rdata .sav .html .xml .yaml .yml"
NAMED = (*TABLES, *PICTURES, *_OTHERS.split(), ".md", ".docx", ".gz", ".jsonl", ".gif", ".ddsl")
"""The suffixes that promise a format. Any other promises none."""
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[*"},  # At the start of a row, they would belong to the `\\` before it.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "−": "$-$",
    "∞": r"$\infty$",
}
"""What LaTeX takes for a command, misprints in its default encoding, or does not know."""
_GREEK_AS_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
"""The Greek letters for which LaTeX has no command."""


def write_table(frame: pandas.DataFrame, path: Path) -> None:
    """As CSV, unless the suffix names another of `TABLES`."""
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".dta":
            _write_stata(frame, file, path)
        elif suffix == ".json":
            frame.to_json(file, orient="records", double_precision=15)
        elif suffix == ".tex":
            file.write(_latex_table(frame).encode())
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


def _latex_table(frame: pandas.DataFrame) -> str:
    def digits(x: float) -> str:
        return f"{x:.4g}" if math.isfinite(x) else "$" + "-" * bool(x < 0) + r"\infty$"

    frame = frame.rename(columns=_latex)
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = frame[name].map(_latex)
    return frame.to_latex(index=False, escape=False, float_format=digits, na_rep="")


def _latex(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return re.sub("-(?=-)", "-{}", "".join(map(_latex_letter, cell)))


def _latex_letter(letter: str) -> str:
    if letter in _GREEK_AS_LATIN:
        return _GREEK_AS_LATIN[letter]
    name = unicodedata.name(unicodedata.normalize("NFKC", letter)[0], "").replace("LAMDA", "LAMBDA")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", name):
        return f"$\\{greek[2].lower() if greek[1] == 'SMALL' else greek[2].title()}$"
    return _LATEX.get(letter, letter)


def _write_stata(frame: pandas.DataFrame, file: IO[bytes], path: Path) -> None:
    """Each variable is labelled with its column's heading. Stata has no infinity, so that becomes a missing value."""
    names, ends = _stata_names(frame), [-math.inf, math.inf]
    labels = {names[column]: str(column)[:80] for column in frame}
    frame = frame.copy()
    for column in frame.select_dtypes("floating"):
        if (infinite := frame[column].isin(ends)).any():
            signs = " or ".join(map(str, sorted(set(frame[column][infinite]))))
            labels[names[column]] = f"{str(column)[:50]} (missing where {signs})"
            frame[column] = frame[column].mask(infinite)
            rows = f"{infinite.sum():,} of {len(frame):,} rows"
            warn(f"{path.name}: Stata has no infinity, so `{column}` is missing in the {rows} where it is {signs}")
    frame.rename(columns=names).to_stata(file, write_index=False, version=118, variable_labels=labels)


def _stata_names(frame: pandas.DataFrame) -> dict[str, str]:
    """Stata's names hold only letters, digits and underscores, and at most 32 of them."""
    names: dict[str, str] = {}
    for i, column in enumerate(frame.columns):
        name = re.sub(r"\W+", "_", str(column).replace("[>]", "_next")).strip("_")[:32]
        names[column] = f"{name[:27]}_{i}" if name in names.values() else name
    return names
