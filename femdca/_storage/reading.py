"""What is said of a stored file that cannot be read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from femdca._errors import InputError


def require_known_format(found: int, newest: int, path: Path) -> None:
    if found > newest:
        raise InputError(
            f"'{path}' has format {found}, and this femdca reads up to {newest}. Upgrade femdca."
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"'{path}' is damaged or was not written by femdca ({type(error).__name__}: {error}). "
            "Restore it, or solve again."
        ) from error
