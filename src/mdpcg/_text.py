"""Read a text file in whatever encoding it was saved."""

import codecs
from pathlib import Path

from mdpcg._archive import StrPath


def read_ascii_data(path: StrPath, most_bytes: int, cure: str) -> str:
    """For formats whose values are ASCII, so that a legacy code page can only garble a note."""
    with Path(path).open("rb") as file:
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise ValueError(f"{path} is over {most_bytes >> 20} MiB. {cure}")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    return data.decode(encoding, errors="replace").replace("\x1a", "")
