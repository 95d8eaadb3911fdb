"""From a file's bytes to its lines, and from a line to its cells."""

import bz2
import codecs
import csv
import gzip
import itertools
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive: save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"BUFR": "BUFR: decode it to a table or an IODA file",
    b"GRIB": "GRIB, which holds fields and not a table",
    b"PAR1": "Parquet: save it as CSV",
}


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed if need be."""
    content = path.read_bytes()
    for magic, decompress in _COMPRESSIONS.items():
        if content.startswith(magic):
            try:
                return decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"{path} is cut short or damaged: {error}") from error
    return content


def decode_lines(path: Path, content: bytes, encoding: str | None) -> list[str]:
    """Lines in the stated encoding, else the marked one, else UTF-8, else Windows-1252."""
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic) and b"\0" in content[:4096]:
            raise ValueError(f"{path} is {kind}")
    marked = [name for mark, name in _MARKS.items() if content.startswith(mark)]
    head = content[:4096]
    if encoding or marked:
        encodings = [encoding or marked[0]]
    elif head.count(0) > len(head) / 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8", "cp1252"]
    for name in encodings:
        try:
            text = content.decode(name).replace("\ufeff", "").rstrip("\x1a")
        except LookupError:
            raise ValueError(f"`encoding` {name!r} is unknown: try 'utf-8' or 'cp1252'") from None
        except UnicodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r+\n|\r", "\n", text).split("\n")
    raise ValueError(
        f"{path} is not text in {' or '.join(encodings)}. If it is a table, set `encoding`"
    )


def is_comment(line: str) -> bool:
    # A spreadsheet's error values, such as #N/A, are cells.
    return bool(re.match(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|% |%%|! )", line))


def split(line: str, delimiter: str, following: Iterator[str] | None = None) -> list[str]:
    """The cells of a line. A quoted cell that spans lines takes them from `following`."""
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    if delimiter == " ":
        cells = re.findall(r'"((?:[^"]|"")*)"|(\S+)', line)
        return [bare or quoted.replace('""', '"') for quoted, bare in cells]
    cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    if following is None or not cells[-1].endswith("\n"):
        return cells
    lines = (text + "\n" for text in itertools.chain([line], following))
    return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
