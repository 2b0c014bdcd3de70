"""Find a file's encoding, and its header's row and separator."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from mdpcg._io.writing import StrPath

TITLE_LINES = 30
LINE_END = re.compile(r"\r\n|\r|\n")
_CP1252 = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_ESCAPED = re.compile("[\udc80-\udcff]")


def encoding_of(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def mended(text: str) -> str:
    """Takes the bytes that "surrogateescape" let through for Windows' western code page."""
    return text if text.isascii() else _ESCAPED.sub(lambda byte: _CP1252[byte[0]], text)


class Decoder:
    """Decodes a file in parts."""

    def __init__(self, start: bytes) -> None:
        encoding = encoding_of(start)
        errors = "surrogateescape" if "8" in encoding else "replace"
        self._decoder = codecs.getincrementaldecoder(encoding)(errors)

    def decode(self, data: bytes, final: bool = False) -> str:
        return mended(self._decoder.decode(data, final))


def require_data(path: StrPath, start: bytes) -> None:
    """Refuse what is often downloaded or saved in place of a text file."""
    if start.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer, not the data. Run: git lfs pull")
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a spreadsheet or a zip file. Save or unpack it as plain text.")
    if re.match(rb"\s*<(!doctype html|html)", start, re.IGNORECASE):
        raise ValueError(f"{path} is a web page, not the data. Download the file itself.")


def read_text(path: StrPath, most_bytes: int, cure: str) -> str:
    with Path(path).open("rb") as file:
        start = file.read(64)
        require_data(path, start)
        too_long = Path(path).stat().st_size > most_bytes
        data = b"" if too_long else start + file.read(most_bytes)
    return decoded(path, None if too_long else data, most_bytes, cure)


def decoded(path: StrPath, data: bytes | None, most_bytes: int, cure: str) -> str:
    """None stands for data that are too long."""
    if data is None or len(data) > most_bytes:
        raise ValueError(f"{path} is over {most_bytes >> 20} MiB. {cure}")
    return Decoder(data).decode(data, final=True).replace("\x1a", "").lstrip("\ufeff")


@contextmanager
def at_line(path: StrPath, line: int) -> Iterator[None]:
    """Says where a `ValueError` arose."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}, line {line}: {error}") from None


def plain(name: str) -> str:
    """A column's name in lower case, with only its letters and digits."""
    return "".join(letter for letter in name.casefold() if letter.isalnum())


class Header(NamedTuple):
    line: int  # counted from 1
    separator: str
    names: list[str]


def find_header(lines: Iterable[str], known: Callable[[str], bool]) -> Header:
    """The first of the lines with the most `known` names, or else with the most cells."""
    best, most = Header(0, ",", []), (0, 0)
    for number, line in zip(range(1, TITLE_LINES + 1), lines, strict=False):
        for separator in ",;\t|":
            text = line[:100_000].replace("\0", "")
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
            names = [cell.strip().strip("\ufeff") for cell in cells]
            merit = (sum(map(known, names)), width_of(names))
            if merit[0] > most[0] or (most[0] == 0 and merit > most):
                best, most = Header(number, separator, names), merit
    return best


def width_of(cells: list[str]) -> int:
    """Up to the last cell that is not empty."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def listing(names: Iterable[object], most: int = 25) -> str:
    shown = [repr(str(name)[:40]) for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "") or "none"
