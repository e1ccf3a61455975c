"""The one place that turns a user's text file into a string."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from io import TextIOWrapper
from pathlib import Path
from typing import TextIO

from femdca._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The contents of a file, or an error that says why it cannot be read."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise _unreadable(path, error) from None


@contextmanager
def opened_text(path: Path) -> Iterator[TextIO]:
    """For a file too long to hold as a string. Its start decides the encoding."""
    try:
        with path.open("rb") as file:
            head = file.read(100_000)
            file.seek(0)
            try:
                codecs.getincrementaldecoder(encoding := _encoding(head))().decode(head)
            except UnicodeError:
                encoding = "cp1252"
            yield TextIOWrapper(file, encoding, errors="replace")
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read '{path}': {error.strerror}. Check the path.")


def decode(data: bytes) -> str:
    """Text with plain newlines, from UTF-8, UTF-16, UTF-32 or a legacy code page.

    A code page cannot be told from its bytes, so Windows-1252 is assumed. That is safe because
    digits and syntax are ASCII in all of them, and a misread name fails to match, loudly.
    """
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def is_wide(data: bytes) -> bool:
    """Whether `data` is UTF-16 or UTF-32, in which not even digits are ASCII."""
    return not _encoding(data).startswith("utf-8")


def read_text(path: Path) -> str:
    """The decoded contents of a text file."""
    return decode(read_bytes(path))
