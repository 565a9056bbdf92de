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
from typing import IO, Any

MODEL_BYTES = 1 << 30
TABLE_BYTES = 1 << 36
EXPANSION = 300  # a model may be this many times its compressed size, or FREE_BYTES if that is more
FREE_BYTES = 1 << 25
OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".tar", ".tgz")
SPREADSHEET_ERROR = re.compile(r"#(?:[¡¿]?[^\W\d][^\s,;|]*[!?]|N/?[AVD]\b|#{2,}\s*[,;\t|]\s*\S)")  # #DIV/0!, #N/A, ####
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


class ReadError(ValueError):
    """Its message already names the file."""


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except ReadError:
        raise
    except DAMAGE as error:
        raise ReadError(
            f"{path}: {getattr(error, 'strerror', None) or f'the file is damaged or cut short ({error})'}"
        ) from None
    except ValueError as error:
        raise ReadError(f"{path}: {error}") from None


def bare(path: Path) -> Path:
    """The name without its suffixes of compression."""
    return bare(path.with_suffix("")) if path.suffix.lower() in COMPRESSED else path


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        for _ in range(2):  # some tools compress a file twice
            if opener := next((o for magic, o in OPENERS.items() if stream.peek(8).startswith(magic)), None):
                stream = stack.enter_context(io.BufferedReader(opener(stream)))
        if stream.peek(4).startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
            if len(names) != 1:
                raise ValueError(f"the archive holds {len(names)} files, not one; a workbook must be saved as CSV")
            stream = io.BufferedReader(stack.enter_context(archive.open(names[0])))
        elif stream.peek(512)[257:262] == b"ustar":
            tar = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))
            member = next((m for m in tar if m.isfile() and not Path(m.name).name.startswith("._")), None)
            if member is None:
                raise ValueError("the archive holds no file")
            stream = tar.extractfile(member)
        yield io.TextIOWrapper(stream, encoding=_encoding(stream.peek(4096)[:4096]), errors="ris-legacy")


def _encoding(head: bytes) -> str:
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
    size = path.stat().st_size
    limit = min(max(EXPANSION * size, FREE_BYTES), MODEL_BYTES) if path.is_file() else MODEL_BYTES
    parts, length = [], 0
    with open_text(path) as stream:
        while size <= MODEL_BYTES and length <= limit and (part := stream.read(1 << 22)):
            parts.append(part)
            length += len(part)
    if max(size, length) > limit:
        raise ValueError(
            f"the file holds more than {limit:,} bytes: the limit is 1 GiB, and {EXPANSION} times its compressed size"
        )
    return "".join(parts).rstrip("\x1a")


class Lines:
    """Stripped lines. Within ``with``, a complaint gets the number of the line being read."""

    def __init__(self, text: str, first: int = 1) -> None:
        self.number, self._lines = first - 1, self._each(text)

    def _each(self, text: str) -> Iterator[str]:
        at = 0
        while at < len(text):
            end = text.find("\n", at + (1 << 20))
            end = len(text) if end < 0 else end
            for line in text[at:end].split("\n"):
                self.number += 1
                yield line.strip()
            at = end + 1

    def __iter__(self) -> Iterator[str]:
        return self._lines

    def content(self, comment: str) -> Iterator[str]:
        return (line for line in self._lines if line and not is_comment(line, comment))

    def __enter__(self) -> "Lines":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, ValueError):
            raise ValueError(f"line {self.number}: {error}") from None


def is_comment(line: str, mark: str = "#") -> bool:
    return line.startswith(mark) and not SPREADSHEET_ERROR.match(line)


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")
