"""The exceptions that femdca raises, always on every rank."""

import difflib
from collections.abc import Iterable


class FemdcaError(Exception):
    """Base of every error that femdca raises on purpose."""


class InputError(FemdcaError, ValueError):
    """Bad input. `key` is the argument or problem-file key at fault, where there is one."""

    def __init__(self, reason: str, key: str | None = None) -> None:
        super().__init__(f"{key}: {reason}" if key else reason)
        self.reason = reason
        self.key = key


class SolverError(FemdcaError, RuntimeError):
    """A linear solve failed, so that there is no iterate worth returning."""


class OutputError(FemdcaError, OSError):
    """A result, checkpoint or picture could not be written."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that lists `choices` and points at the one nearest to `word`."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    guess = f"Did you mean '{by_lower[close[0]]}'? " if close else ""
    return f"{guess}Choose from: {', '.join(by_lower.values())}."


def listing(names: list[str]) -> str:
    """The first few, and how many more there are."""
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
