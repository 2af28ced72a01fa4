"""From a file, packed or not, to a stream of its plain bytes within the size limit."""

import contextlib
import gzip
import io
import os
import stat
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from jaxipm.files.report import MPSError, Report, quote

# Twice what a fully dense LP of 1,000 rows and 3,000 columns takes at one entry a line.
MAX_FILE_BYTES = 256 * 2**20
CHUNK = 2**16

_ZIP_ENCRYPTED = 0x1
_TAR_MARKS = (b"ustar\x0000", b"ustar  \x00")
_TAR_MARK_AT = 257


class _Packing(NamedTuple):
    name: str
    open: Callable[[IO[bytes], Report], Any] | None  # None if it is only recognised.


def _open_gzip(stream: IO[bytes], report: Report) -> io.BufferedIOBase:
    return gzip.GzipFile(fileobj=stream, mode="rb")


def _open_bzip2(stream: IO[bytes], report: Report) -> io.BufferedIOBase:
    import bz2  # Some builds of Python lack it.

    return bz2.BZ2File(stream)


def _open_xz(stream: IO[bytes], report: Report) -> io.BufferedIOBase:
    import lzma  # Likewise.

    return lzma.LZMAFile(stream)


def _open_zip(stream: IO[bytes], report: Report) -> IO[bytes]:
    archive = zipfile.ZipFile(stream)
    # macOS adds hidden files of its own to an archive.
    members = [each for each in archive.infolist() if each.filename.rpartition("/")[2][:1] not in ("", ".")]
    if len(members) != 1:
        first = f", such as {quote(members[0].filename)}" if members else ""
        raise report.error(f"the zip archive must hold one file, but holds {len(members):,}{first}: unpack it first")
    if members[0].flag_bits & _ZIP_ENCRYPTED:
        raise report.error("the zip archive is encrypted: unpack it first")
    # Python unpacks zip's other methods with no limit on the size of a piece.
    if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise report.error("the zip archive is compressed by another method than deflate: unpack it first")
    return archive.open(members[0])


_PACKINGS = {
    b"\x1f\x8b": _Packing("gzip", _open_gzip),
    b"BZh": _Packing("bzip2", _open_bzip2),
    b"\xfd7zXZ": _Packing("xz", _open_xz),
    b"PK\x03\x04": _Packing("zip", _open_zip),
    b"PK\x05\x06": _Packing("zip", _open_zip),
    b"\x28\xb5\x2f\xfd": _Packing("Zstandard", None),
    b"7z\xbc\xaf": _Packing("7-Zip", None),
}


@contextlib.contextmanager
def unpacked(report: Report) -> Iterator[IO[bytes]]:
    """The file as a seekable stream of plain bytes, known to be intact and within the size limit."""
    with contextlib.ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(open(report.path, "rb"))
        status = os.fstat(stream.fileno())
        if not stat.S_ISREG(status.st_mode):  # A pipe has no size and can be read only once.
            copy = stack.enter_context(tempfile.TemporaryFile())
            copy.writelines(_chunks(stream, report))
            stream = copy
        elif status.st_size > MAX_FILE_BYTES:
            raise _too_large(report)
        if packing := _packing(stream):
            stream = _verified(stream, packing, stack, report)
            if inner := _packing(stream):
                raise report.error(f"the file is packed twice, with {inner.name} and {packing.name}: unpack it first")
        if head(stream, CHUNK).startswith(_TAR_MARKS, _TAR_MARK_AT):
            raise report.error("the file is a tar archive: unpack it first")
        yield stream


def head(stream: IO[bytes], size: int = 8) -> bytes:
    """Enough bytes to tell the kind of file, with the stream left at its start."""
    stream.seek(0)
    first = stream.read(size)
    stream.seek(0)
    return first


def _packing(stream: IO[bytes]) -> _Packing | None:
    first = head(stream)
    return next((packing for magic, packing in _PACKINGS.items() if first.startswith(magic)), None)


def _verified(stream: IO[bytes], packing: _Packing, stack: contextlib.ExitStack, report: Report) -> IO[bytes]:
    """Open the archive, unpack everything and keep nothing. The size that it states for itself cannot be trusted."""
    if packing.open is None:
        raise report.error(f"the file is packed with {packing.name}, not gzip, bzip2, xz or zip: unpack it first")
    line = 1
    try:
        plain = stack.enter_context(packing.open(stream, report))
        for chunk in _chunks(plain, report):
            line += chunk.count(b"\n")
    except (MPSError, MemoryError):
        raise
    except ImportError:
        raise report.error(f"this Python was built without support for {packing.name}: unpack the file first") from None
    except EOFError:
        raise report.error(f"the {packing.name} data ends early: the file is truncated", line) from None
    except Exception as error:  # Each of the four libraries has several errors of its own for bad data.
        raise report.error(f"the {packing.name} data is corrupt or truncated ({quote(str(error))})", line) from None
    return plain


def _chunks(stream: IO[bytes], report: Report) -> Iterator[bytes]:
    size = 0
    read = getattr(stream, "read1", stream.read)  # It gives what is intact before it meets an error.
    while chunk := read(CHUNK):
        size += len(chunk)
        if size > MAX_FILE_BYTES:
            raise _too_large(report)
        yield chunk


def _too_large(report: Report) -> MPSError:
    return report.error(f"the file is too large: its unpacked size is past the limit of {MAX_FILE_BYTES:,} bytes")
