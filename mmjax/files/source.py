"""The one place where a user's file is opened: to be unpacked and decoded, or to be replaced."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import secrets
import shutil
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain
from typing import BinaryIO

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

Path = str | os.PathLike[str]

BLOCK = 1 << 20
TRACE_FORMATS = (
    "A trace is a pcap, pcapng, CSV, text, log, JSON Lines, Parquet or .npy file, which may be compressed with gzip, "
    "bzip2, xz or zstd."
)
_LONGEST_WINDOW = 30  # as a power of two; unpacking takes that much memory
_open_zstd = partial(zstd.open, options={zstd.DecompressionParameter.window_log_max: _LONGEST_WINDOW})
_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstd,
    **{bytes([first]) + b"\x2a\x4d\x18": _open_zstd for first in range(0x50, 0x60)},  # zstd's skippable frames
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document; save the sheet as CSV",
    b"\x04\x22\x4d\x18": "compressed with lz4; unpack it first",
    b"MATLAB ": "a MATLAB file; write it as text with writematrix",
    b"%PDF": "a PDF document",
}
_WESTERN = "mmjax.western"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are most often Windows-1252. In another code page only names come out wrong."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WESTERN, _as_western)


class Source:
    """The unpacked bytes of a file, read once from start to end, so that a pipe will do."""

    def __init__(self, stream: io.BufferedIOBase, size_on_disk: int) -> None:
        self._stream = stream
        self._size_on_disk = size_on_disk
        self._bytes_read = 0
        self._limit = float("inf")
        self._too_large = ""
        self.cut_off = False
        self._pending = b""
        self.head = self._pending = self.read(4096)
        if not self.head:
            raise ValueError("the file is empty.")

    def limit(self, size: int, too_large: str) -> None:
        """Refuse a file of more than `size` bytes: now if its size tells, or else once that much is unpacked."""
        self._limit = size
        self._too_large = too_large
        if self._size_on_disk > size:
            raise ValueError(too_large)

    def read(self, size: int = BLOCK) -> bytes:
        """The next `size` bytes, or fewer at the end."""
        parts = [self._pending[:size]]
        self._pending = self._pending[size:]
        missing = size - len(parts[0])
        try:
            while missing and not self.cut_off and (part := self._stream.read1(min(missing, BLOCK))):
                parts.append(part)
                missing -= len(part)
                self._bytes_read += len(part)
                if self._bytes_read > self._limit:
                    raise ValueError(self._too_large)
        except EOFError:
            self.cut_off = True
        except (zlib.error, lzma.LZMAError, zstd.ZstdError, OSError) as error:
            if getattr(error, "errno", None):
                raise
            if "too much memory" in str(error):
                raise ValueError("the zstd window is over 1 GiB; unpack the file with zstd -d --long=31.") from None
            raise ValueError(f"the compressed data is damaged ({error}); copy the file again.") from None
        return b"".join(parts)

    def seekable(self) -> BinaryIO:
        """The whole file, for a format that is read from its end. A pipe or a compressed file is held in memory."""
        if isinstance(self._stream, io.BufferedReader) and self._stream.seekable():
            return self._stream
        return io.BytesIO(b"".join(iter(self.read, b"")))

    def blocks(self, foreign: str, longest: int = BLOCK) -> Iterator[str]:
        """A text file in blocks of whole lines, each with its "\\n". `foreign` says what the caller would have read."""
        decoder = codecs.getincrementaldecoder(self._encoding(foreign))(errors=_WESTERN)
        newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
        rest = ""
        while block := self.read():
            # Files that were joined have a byte-order mark in the middle.
            text = rest + newlines.decode(block).replace("\ufeff", "")
            end = text.rfind("\n") + 1
            rest = text[end:]
            if len(rest) > longest:
                raise ValueError(f"a line has more than {longest:,} characters. {foreign}")
            if end:
                yield text[:end]
        rest += newlines.decode(b"", final=True)
        if rest and not self.cut_off:
            yield rest.removesuffix("\n") + "\n"

    def lines(self, foreign: str) -> Iterator[str]:
        """The lines of a file that may hold a model, whose JSON can be all on one."""
        return chain.from_iterable(map(io.StringIO, self.blocks(foreign, longest=1 << 26)))

    def _encoding(self, foreign: str) -> str:
        for magic, what in _FOREIGN.items():
            if self.head.startswith(magic):
                raise ValueError(f"the file is {what}. {foreign}")
        encoding = next((name for mark, name in _MARKS.items() if self.head.startswith(mark)), "utf-8")
        if encoding == "utf-8" and self.head.count(0) > 0.4 * len(self.head):
            encoding = "utf-16-le" if self.head[1::2].count(0) > self.head[::2].count(0) else "utf-16-be"
        text = self.head.decode(encoding, "replace")
        controls = len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", text))
        if controls > 2 + 0.04 * len(text) or (encoding != "utf-8" and not re.search(r"[0-9a-z]", text)):
            raise ValueError(f"the file holds binary data of an unknown kind. {foreign}")
        return encoding


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    """Open a file, compressed or not. A `ValueError` raised while it is open gets the file's name in front."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, not {type(path).__name__}.")
    with ExitStack() as stack:
        stream = stack.enter_context(open(os.path.expanduser(path), "rb"))
        size = os.fstat(stream.fileno()).st_size
        unpack = next((opener for magic, opener in _COMPRESSIONS.items() if stream.peek(6).startswith(magic)), None)
        try:
            yield Source(stack.enter_context(unpack(stream)) if unpack else stream, size)
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None


def quoted(text: object) -> str:
    """Text from a file, made short and safe for a message."""
    return repr(text if len(text := str(text)) <= 60 else text[:57] + "...")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete, so that a failure leaves the old one whole.

    Links are followed, and permissions kept.
    """
    path = os.path.expanduser(path)
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device must not be replaced
        with open(path, "wb") as file:
            yield file
        return
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise PermissionError(13, "The file is write-protected", path)
    draft = os.path.join(os.path.dirname(target), f".mmjax-{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        if error.filename == draft:
            error.filename = path
        raise
    finally:
        with suppress(OSError):
            os.unlink(draft)
