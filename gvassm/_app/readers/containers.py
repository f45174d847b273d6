"""From a path to a file's bytes, through any compression and archives."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from .read_options import FileError, ReadOptions, listing, quote
from .source import MOST_BYTES, MOST_LAYERS, FilePath, Log, Source

ZIP = b"PK\x03\x04"
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "content.xml"}
# What travels with a table or a map, from the surest sign to the least sure.
_COMPANY = (
    r"\.(pdf|html?|md|docx?|rtf|png|jpe?g|xml|dbf|shx|prj|cpg|sbn|sbx|qpj|qix|qmd)$",
    r"^(read.?me|licen[cs]e|meta.?data|citation|codebook)",
    r"\.(txt|json)$",
)


@dataclass
class Content:
    source: Source
    data: bytes
    part: str | None  # what follows "#" in the path: a sheet, or a map's field
    beside: Callable[[str], bytes | None]  # the file of the same name with another suffix


def open_file(path: FilePath, options: ReadOptions, log: Log) -> Content:
    """The bytes of a file, unpacked. "archive.zip#name" selects a member."""
    file, part = os.fspath(path), None
    if not os.path.exists(file) and os.path.isfile(file.rpartition("#")[0]):
        file, _, part = file.rpartition("#")
    source = Source(Path(file).name or file, options, log)

    def beside(suffix: str) -> bytes | None:
        spellings = (Path(file).with_suffix(ending) for ending in (suffix, suffix.upper()))
        return next((_from_disk(other, source) for other in spellings if other.is_file()), None)

    content = Content(source, _from_disk(file, source), part, beside)
    try:
        for _ in range(MOST_LAYERS + 1):
            if not _unpack(content):
                return content
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        if isinstance(e, FileError):
            raise
        raise source.error(f"is damaged or cut short ({e})") from e
    raise source.error(f"is packed more than {MOST_LAYERS} layers deep, which is the limit; unpack it")


def _from_disk(file: FilePath, source: Source) -> bytes:
    try:
        with open(file, "rb") as stream:
            source.limit(os.fstat(stream.fileno()).st_size, MOST_BYTES, "bytes")
            return _within_limit(stream, source)
    except OSError as error:
        raise FileError(f"{file}: cannot be opened ({error.strerror})") from error


def _within_limit(stream: Any, source: Source) -> bytes:
    whole = io.BytesIO()
    while piece := stream.read(1 << 20):
        whole.write(piece)
        source.limit(whole.tell(), MOST_BYTES, "bytes")
    return whole.getvalue()


def _unpack(content: Content) -> bool:
    """Takes off one layer, if there is one."""
    source = content.source
    for magic, opener in _COMPRESSED.items():
        if re.match(magic, content.data):
            content.data = _within_limit(opener(io.BytesIO(content.data)), source)
            return True
    if not content.data.startswith(ZIP):
        return False
    archive = zipfile.ZipFile(io.BytesIO(content.data))
    if _WORKBOOK_PARTS & set(archive.namelist()):
        source.limit(sum(member.file_size for member in archive.infolist()), MOST_BYTES, "bytes")
        return False
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX|\.[^./])", name)]
    chosen = _choose_member(names, content)

    def read(name: str) -> bytes:
        source.limit(archive.getinfo(name).file_size, MOST_BYTES, "bytes")
        return _within_limit(archive.open(name), source)

    def beside(suffix: str) -> bytes | None:
        wanted = (chosen.rpartition(".")[0] + suffix).lower()
        return next((read(name) for name in names if name.lower() == wanted), None)

    content.data, content.beside = read(chosen), beside
    return True


def _choose_member(names: list[str], content: Content) -> str:
    source = content.source
    if asked := [name for name in names if content.part in (name, PurePosixPath(name).name)]:
        content.part = None
        return asked[0]
    likely = names
    for pattern in _COMPANY:
        likely = [
            name for name in likely if not re.search(pattern, PurePosixPath(name).name.lower())
        ] or likely
    if not likely:
        raise source.error("is an empty archive")
    if len(likely) > 1:
        raise source.error(f"is an archive of {listing(likely)}; name one, as in {source.name}#{likely[0]}")
    if len(names) > 1:
        source.note(f"took {quote(likely[0])} of {listing(names)}; FILE#NAME takes another")
    return likely[0]
