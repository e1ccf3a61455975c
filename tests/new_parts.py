"""The parts that docs/architecture.md adds, and a way to find all parts of a kind."""

import ast
import importlib
import re

import launch

_PAGE = (launch.ROOT / "docs" / "architecture.md").read_text()
_SOURCE = re.search(r"```python\n(.*?)\nnodes = ", _PAGE, re.DOTALL)[1]
exec(_SOURCE, _NAMES := {})  # noqa: S102  (the manual is ours)
Tank, FinalLevel, Tariff, TIMES = (_NAMES[name] for name in ("Tank", "FinalLevel", "Tariff", "t"))


def implementers(*methods):
    """The package's classes that define these methods themselves, but for the protocols."""
    found = set()
    for path in (launch.ROOT / "femdca").rglob("*.py"):
        for node in ast.parse(path.read_text()).body:
            names = {getattr(each, "name", "") for each in getattr(node, "body", ())}
            if isinstance(node, ast.ClassDef) and names >= set(methods):
                module = ".".join(path.relative_to(launch.ROOT).with_suffix("").parts)
                found.add(getattr(importlib.import_module(module), node.name))
    return {each for each in found if not getattr(each, "_is_protocol", False)}
