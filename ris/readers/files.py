"""Opens users' files as text, whatever their compression and encoding, within stated limits."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Self

from ris.core.text import shortened

MODEL_BYTES = 1 << 30  # A model is held in memory, so it may have at most so many bytes.
TABLE_BYTES = 1 << 36  # A table is streamed, so this limit on its bytes bounds only the time.
EXPANSION = 300  # A model may be this many times its compressed size, so that a small file cannot fill the memory.
FREE_BYTES = 1 << 25  # A model of up to so many bytes may be compressed by any factor.
PIECE = 1 << 20  # So many characters are read or split at once, which bounds the memory that this takes.
PEEKED = 4096  # The compression and the encoding are told from so many bytes.
LONGEST_QUOTE = 40  # An error repeats at most so many characters of a file.
TAR_MAGIC = 257  # A tar archive says "ustar" at this byte.
OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".tar", ".tgz")
SPREADSHEET_ERROR = re.compile(r"#(?:[¡¿]?[^\W\d][^\s,;|]*[!?]|N/?[AVD]\b|#{2,}\s*[,;\t|]\s*\S)")  # #DIV/0!, #N/A, ####
# What the libraries raise on a file that is missing, damaged or cut short.
DAMAGE = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
    OSError,
    RuntimeError,
    UnicodeError,
)
# Formats that people have at hand, by their first bytes, and how to get a text file from each.
BINARY = {
    b"\x93NUMPY": "a .npy file, which names no column; use numpy.savez(file, eps=eps, y=y) or numpy.savetxt",
    b"MATLAB 5.0": "a .mat file; use writetable or writematrix",
    b"MATLAB 7.3": "a .mat file; use writetable or writematrix",
    b"X\n\0\0": "an .rds file; use write.csv",
    b"RDX3\n": "an .RData file; use write.csv",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
}


class ReadError(ValueError):
    """A complaint about a file, whose message already names it."""


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about it, once."""
    try:
        yield
    except ReadError:
        raise
    except DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"the file is damaged or cut short ({error})"
        raise ReadError(f"{path}: {cause}") from None
    except ValueError as error:
        raise ReadError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put a place in the file before any complaint."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def unpacked(path: Path) -> Path:
    """The name without its suffixes of compression."""
    return unpacked(path.with_suffix("")) if path.suffix.lower() in COMPRESSED else path


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """Open a file as text, through any compression and out of a zip or tar archive."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        for _ in range(2):  # some tools compress a file twice
            if opener := next((o for magic, o in OPENERS.items() if stream.peek(PEEKED).startswith(magic)), None):
                stream = stack.enter_context(io.BufferedReader(opener(stream)))
        if stream.peek(PEEKED).startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
            if len(names) != 1:
                raise ValueError(f"the archive holds {len(names)} files, not one; a workbook must be saved as CSV")
            stream = io.BufferedReader(stack.enter_context(archive.open(names[0])))
        elif stream.peek(PEEKED).startswith(b"ustar", TAR_MAGIC):
            tar = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))
            member = next((m for m in tar if m.isfile() and not Path(m.name).name.startswith("._")), None)
            if member is None:
                raise ValueError("the archive holds no file")
            stream = tar.extractfile(member)
        yield io.TextIOWrapper(stream, encoding=_encoding(stream.peek(PEEKED)[:PEEKED]), errors="ris-legacy")


def _encoding(head: bytes) -> str:
    """Tell the encoding by a byte-order mark, or by the zeros that UTF-16 has in every other byte."""
    for magic, advice in BINARY.items():
        if head.startswith(magic):
            raise ValueError(f"this is not a text file, but {advice}")
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (head[first::2].count(0) > len(head) / 4 for first in (0, 1))
    if even != odd:
        return "utf-16-be" if even else "utf-16-le"
    if b"\0" in head:
        raise ValueError("this is not a text file")
    return "utf-8-sig"


def _as_legacy(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8 are most often Windows-1252. They occur in names and titles, never in numbers."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("ris-legacy", _as_legacy)


def read_model_text(path: Path) -> str:
    """A model file's whole text, unless it expands beyond the limits."""
    size = path.stat().st_size
    limit = min(max(EXPANSION * size, FREE_BYTES), MODEL_BYTES) if path.is_file() else MODEL_BYTES
    parts = []
    length = 0
    with open_text(path) as stream:
        while size <= MODEL_BYTES and length <= limit and (part := stream.read(PIECE)):
            parts.append(part)
            length += len(part)
    if max(size, length) > limit:
        raise ValueError(
            f"the file holds more than {limit:,} bytes: the limit is 1 GiB, and {EXPANSION} times its compressed size"
        )
    return "".join(parts).rstrip("\x1a")


class LineCounter:
    """Something that reads lines. Within ``with``, a complaint gets the ``number`` of the last one read."""

    number = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, ValueError) and self.number:
            raise ValueError(f"line {self.number}: {error}") from None


class Lines(LineCounter):
    """The stripped lines of a text, which begins at line ``first`` of its file."""

    def __init__(self, text: str, first: int = 1) -> None:
        self.number = first - 1
        self._lines = self._each(text)

    def _each(self, text: str) -> Iterator[str]:
        at = 0
        while at < len(text):
            end = text.find("\n", at + PIECE)
            end = len(text) if end < 0 else end
            for line in text[at:end].split("\n"):
                self.number += 1
                yield line.strip()
            at = end + 1

    def __iter__(self) -> Iterator[str]:
        return self._lines

    def content(self, comment: str) -> Iterator[str]:
        """The remaining lines that are neither blank nor comments."""
        return (line for line in self._lines if line and not is_comment(line, comment))


def is_comment(line: str, mark: str = "#") -> bool:
    """Whether a line is a comment. A spreadsheet's error, such as #N/A, is a bad row and no comment."""
    return line.startswith(mark) and not SPREADSHEET_ERROR.match(line)


def quoted(text: str) -> str:
    """A piece of a file, short enough for an error."""
    return repr(shortened(text, LONGEST_QUOTE))
