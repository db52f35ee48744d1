"""The files of a model, read from disk or from a saved copy, and decoded as people save them."""

from __future__ import annotations

import codecs
import io
import os
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ddsl_xp.errors import ModelError, Where

MAX_FILE_BYTES = 16 * 2**20
MAX_UNPACKED_BYTES = 128 * 2**20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


class Files:
    """Keeps every file that it reads, so that a model can be saved whole. With `saved`, it never reads the disk."""

    def __init__(self, library: str, saved: dict[str, bytes] | None = None) -> None:
        self.library = library
        """The folder of the bundled stages."""
        self.contents, self._on_disk = dict(saved or {}), saved is None

    def exists(self, path: str) -> bool:
        return path in self.contents or (self._on_disk and os.path.isfile(path))

    def stems(self, folder: str) -> list[str]:
        """The names of the YAML files and the folders in a folder, for a suggestion."""
        paths = Path(folder).glob("*") if self._on_disk and os.path.isdir(folder) else ()
        return [path.stem for path in paths if path.suffix in ("", ".yaml")]

    def read(self, path: str, where: Where | None) -> bytes:
        if path not in self.contents:
            if not self.exists(path):
                raise ModelError(f"there is no file {path}", where)
            try:
                with open(path, "rb") as file:
                    data = file.read(MAX_FILE_BYTES + 1)
            except OSError as error:
                raise ModelError(f"{path} cannot be read: {error.strerror}", where) from error
            if len(data) > MAX_FILE_BYTES:
                raise ModelError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 2**20} MB", where)
            self.contents[path] = data
        return self.contents[path]

    def text(self, path: str, where: Where | None) -> str:
        data = self.read(path, where)
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 4:
            encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            if not encoding.startswith("utf-8"):
                raise ModelError(f"the file is not valid {encoding}; save it as UTF-8", Where(path, 1)) from error
            text = _legacy_text(data.removeprefix(codecs.BOM_UTF8))
        return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def _legacy_text(data: bytes) -> str:
    """Only the lines that are not UTF-8 are read as cp1252, so that the Greek letters of the others stay whole."""
    text = data.decode(errors="surrogateescape")
    if not re.search("[^\0-\x7f\udc80-\udcff]", text):
        return data.decode("cp1252", errors="replace")

    def again(line: re.Match[str]) -> str:
        return line[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")

    return re.sub("(?<![^\r\n])[^\r\n\udc80-\udcff]*+[^\r\n]+", again, text)


def suffix_of(path: str) -> str:
    return posixpath.splitext(path)[1].lower()


@contextmanager
def reading_as(path: str, kind: str, where: Where | None) -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except Exception as error:  # A damaged file makes its library fail in many ways.
        raise ModelError(f"{path} cannot be read as {kind}: {error}", where) from error


def open_archive(data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MB")
    return archive


def beside(file: str, name: str) -> str:
    """The path `name`, relative to the file that it stands in."""
    name = name.replace("\\", "/")
    return posixpath.normpath(name if Path(name).is_absolute() else posixpath.join(posixpath.dirname(file), name))
