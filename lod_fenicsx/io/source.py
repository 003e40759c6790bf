"""A file's bytes and text, within stated limits, and errors that name the file."""

import codecs
import gzip
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from charset_normalizer import from_bytes

MAX_VALUES = 250_000_000
MAX_BYTES = 2**31
XDMF_SUFFIXES = (".xdmf", ".xmf")
GMSH_SUFFIXES = (".msh", ".msh2", ".msh4")
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "latin_1"]


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Turn what goes wrong in the body into one line that starts with the file's name."""
    try:
        yield
    except Exception as error:  # Libraries meet a damaged file with any kind of exception.
        if isinstance(error, OSError) and error.strerror:
            raise type(error)(f"{path}: {error.strerror}") from None
        cause = " ".join(str(error).split())
        if isinstance(error, FileNotFoundError):
            raise FileNotFoundError(f"{path}: {cause}") from None
        if not isinstance(error, ValueError):
            cause = f"the file is damaged or of a kind that is not read ({type(error).__name__}: {cause})"
        raise ValueError(f"{path}: {cause}") from error


def suffix(path: Path) -> str:
    """The suffix that tells the format: `.csv` for `K.CSV.GZ`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    _check_bytes(path.stat().st_size)
    if not path.is_file():
        raise ValueError("this is not a regular file")
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b\x08"):
        with gzip.open(path) as stream:
            _check_bytes(stream.seek(MAX_BYTES + 1))  # Seeking measures without keeping anything.
        content = gzip.decompress(content)
    return content


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"the content is over the limit of {MAX_BYTES:,} bytes; cut out a part")


def decode(content: bytes, advice: str = "") -> str:
    """The text in whichever encoding it was saved, with plain line ends. `advice` is for what is no text."""
    content = content.removeprefix(codecs.BOM_UTF8)  # An editor in Latin-1 keeps the mark of a file it opens.
    # Numbers are no language, so the library must not judge the style: it samples one letter, and takes any.
    text = str(from_bytes(content, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=_ENCODINGS).best())
    if "\0" in text:
        raise ValueError(f"this is not text{advice}")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def count_cells(shape: Sequence[int]) -> int:
    """The number of cells in a grid. Call it before allocating, as it enforces the limit."""
    if min(shape, default=0) < 1:
        raise ValueError(f"a grid of shape {tuple(shape)} has no cells")
    cells = math.prod(int(length) for length in shape)
    if cells > MAX_VALUES:
        raise ValueError(f"a grid of {times(shape)} is over the limit of {MAX_VALUES:,} values")
    return cells


def times(shape: Iterable[int]) -> str:
    return " x ".join(str(length) for length in shape)


def spell_point(point: Iterable[float]) -> str:
    """Coordinates on a map need more than six digits."""
    return "(" + ", ".join(f"{x:g}" if abs(x) < 1e4 else f"{x:.9g}" for x in point) + ")"


def listing(items: Iterable[object], most: int = 20) -> str:
    """The first few items, for a message."""
    names = [str(item)[:40] for item in items]
    return (", ".join(names[:most]) or "none") + (f" and {len(names) - most} more" if names[most:] else "")
