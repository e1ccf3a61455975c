"""Named numbers, which are written into the formulas that use them before those are read."""

import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from femdca import _checks
from femdca._errors import InputError, suggest
from femdca._statement import formula

_NAME = re.compile(r"(?<![A-Za-z0-9_.])[A-Za-z_][A-Za-z0-9_]*+(?!\.)")
_COMPARISONS = "<>=≤≥"


@dataclass(frozen=True)
class Parameters:
    """Their names count in any letter case, as all names in formulas do."""

    values: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any, key: str = "parameters") -> "Parameters":
        """A value may be a formula in those before it."""
        if not isinstance(given, Mapping | None):
            raise InputError(f"expected a table such as {{'film': 12}}, not {given!r:.60}.", key)
        found = cls()
        for name, value in (given or {}).items():
            path, lowered = f"{key}.{name}", str(name).lower()
            if not (lowered.isidentifier() and lowered.isascii()) or keyword.iskeyword(lowered):
                raise InputError("is no name for a formula. Use letters, digits and _.", path)
            if lowered in formula.RESERVED:
                raise InputError("has a meaning in formulas already. Choose another name.", path)
            if lowered in found.values:
                raise InputError("is given twice, in different letter case. Keep one.", path)
            if isinstance(value, str):
                value = formula.parse(found.in_formula(value, path), 0, path).tree
            found.values[lowered] = _checks.number(value, path, least=-float("inf"))
        return found

    def in_formula(self, text: str, key: str) -> str:
        def written(match: re.Match[str]) -> str:
            if (name := match[0].lower()) in self.values:
                return f"({self.values[name]!r})"
            if not (name in formula.RESERVED or keyword.iskeyword(name)):
                known = suggest(name, [*self.values, "x", "y", "pi"])
                raise InputError(f"'{match[0]}' is unknown in {text!r:.80}. {known}", key)
            return match[0]

        return _NAME.sub(written, text) if self.values else text

    def number(self, value: Any, key: str) -> Any:
        """A formula that names a parameter becomes its value, also within a list."""
        if isinstance(value, list | tuple):
            return [self.number(entry, key) for entry in value]
        if not (isinstance(value, str) and self.values):
            return value
        return formula.parse(self.in_formula(value, key), 0, key).tree

    def data(self, value: Any, key: str) -> Any:
        if isinstance(value, str):
            return value if value.strip().lower() == "steady" else self.in_formula(value, key)
        if isinstance(value, Mapping) and self.values:
            return {self.region(k, key): self.data(v, f"{key}.{k}") for k, v in value.items()}
        if isinstance(value, list | tuple) and self.values:
            return [self.data(entry, key) for entry in value]
        return value

    def region(self, value: Any, key: str) -> Any:
        """Conditions and the coordinates of points; the names of groups and files stay."""
        if not self.values:
            return value
        if isinstance(value, str) and any(sign in value for sign in _COMPARISONS):
            return self.in_formula(value, key)
        if isinstance(value, Mapping) and list(value) == ["boundary"]:
            return {"boundary": self.region(value["boundary"], key)}
        if isinstance(value, list | tuple):
            return [
                (self.number if isinstance(v, list | tuple) else self.region)(v, key) for v in value
            ]
        return value
