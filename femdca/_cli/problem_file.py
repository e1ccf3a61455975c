"""Turns a problem file into a `Problem` and the options of its run."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femdca import _checks
from femdca._errors import InputError, suggest
from femdca._mesh import unit_box
from femdca._mesh.groups import GroupedMesh, SeamlessMesh
from femdca._parallel import on_root
from femdca._problem.arguments import plain
from femdca._problem.problem import Problem
from femdca._readers import toml_text
from femdca._readers.fields import read_field
from femdca._readers.memory import check_size
from femdca._readers.meshes import read_mesh
from femdca._readers.points import is_file
from femdca._results.result import load
from femdca._statement import formula
from femdca._statement.brief import Actuators, Limits, Time
from femdca._statement.equation import Equation
from femdca._statement.parameters import Parameters

# For each table, its keys and the arguments that they become.
_TABLES: dict[str, dict[str, str]] = {
    name: {key: key for key in keys.split()} | renamed
    for name, keys, renamed in (
        ("mesh", "shape cells file facets refine merge accuracy max_cells", {}),
        ("equation", "diffusion convection reaction source capacity nonlinear stabilization", {}),
        (
            "cost",
            "target alpha beta support rms_error p gradient weight sensors when minimize maximize "
            "over_cases",
            {"region": "observation_region"},
        ),
        (
            "control",
            "lower upper total timing kind shared",
            {"region": "control_region", "space": "control_space"},
        ),
        ("limits", "", {key: f"limits.{key}" for key in ("lower", "upper", "region")}),
        ("actuators", "", {key: f"actuators.{key}" for key in Actuators.__dataclass_fields__}),
        ("time", "", {key: f"time.{key}" for key in Time.__dataclass_fields__}),
        ("discretization", "mass degree", {}),
        (
            "solver",
            "method gap gamma epsilon start tolerance max_iterations time_limit estimate",
            {"petsc": "petsc_options"},
        ),
    )
}
_BY_NAME = {
    "boundary": "boundary.left",
    "quantities": "quantities.Hottest",
    "cases": "cases.Summer",
    "parameters": "parameters",
    "units": "units",
}
_SECTIONS = (*_TABLES, *_BY_NAME)
_FILE_KEYS = {
    name: f"{table}.{key}" for table, keys in _TABLES.items() for key, name in keys.items()
}
_NUMBERS = (
    *("alpha", "beta", "support", "rms_error", "p", "gradient", "total"),
    *("gap", "gamma", "epsilon", "tolerance", "time_limit", "time.end", "accuracy"),
    *(f"actuators.{key}" for key in ("radius", "spacing", "lower", "upper")),
)
_DATA = (
    *("target", "weight", "lower", "upper", "limits.lower", "limits.upper", "start", "boundary"),
    *("time.initial", *_TABLES["equation"]),
)
_POINTS = ("sensors", "actuators.candidates")
# Setting the first from the command line withdraws the others.
_RIVALS = {
    "beta": ("support", "rms_error"),
    "support": ("beta", "rms_error"),
    "rms_error": ("beta", "support"),
    "minimize": ("maximize",),
    "maximize": ("minimize",),
    "file": ("shape", "cells"),
    "shape": ("file", "facets", "merge"),
}
_ADAPTIVE = ("accuracy", "max_cells")
_SOURCE = ("file", "field", "outside")
_DEFAULT_CELLS = 64


@contextmanager
def file_keys() -> Iterator[None]:
    """Let errors name the problem file's key in place of the Python argument."""
    try:
        yield
    except InputError as error:
        name, dot, rest = (error.key or "").partition(".")
        if name not in _FILE_KEYS:
            raise
        raise InputError(error.reason, _FILE_KEYS[name] + dot + rest) from error


@dataclass(frozen=True)
class ProblemFile:
    path: Path
    tables: dict[str, dict[str, Any]]
    comm: MPI.Comm

    @classmethod
    def read(cls, path: Path, settings: Sequence[str], comm: MPI.Comm) -> "ProblemFile":
        """`settings` are changes such as "cost.beta=1e-3"."""
        found = on_root(comm, lambda: toml_text.read(path))
        for key in found:
            if key.lower() in _FILE_KEYS:
                table = _FILE_KEYS[key.lower()].partition(".")[0]
                raise InputError(f"belongs under the heading [{table}].", key)
        tables = _normalised(found)
        for setting in settings:
            _apply(tables, setting)
        tables = _normalised(tables)
        _read_accuracy(tables.get("mesh", {}))
        tables.setdefault("cost", {})
        return cls(path, tables, comm)

    def require_cost(self) -> None:
        """Before a long set-up, as far as the keys tell."""
        tables, cost = self.tables, self.tables["cost"]
        has_fit, has_aim = (
            "target" in cost or "sensors" in cost,
            "minimize" in cost or "maximize" in cost,
        )
        for key, is_given in (
            ("target", has_fit or has_aim or tables.keys() & {"limits", "quantities", "cases"}),
            ("alpha", "alpha" in cost or "actuators" in tables or has_aim or not has_fit),
        ):
            if not is_given:
                raise InputError("is missing. `femdca init` writes an example.", f"cost.{key}")

    @property
    def keys(self) -> dict[str, Any]:
        """Its tables, and the keys that decide which options suit it."""
        return (
            self.tables
            | self.tables["cost"]
            | {"shared": self.tables.get("control", {}).get("shared")}
        )

    def in_formula(self, text: str, key: str) -> str:
        return self._parameters.in_formula(text, key)

    def described(self) -> dict[str, Any]:
        return plain(self.tables)

    def problem(self) -> Problem:
        arguments = self._arguments("cost", "control", "discretization")
        arguments |= {k: v for k, v in self._arguments("mesh").items() if k in _ADAPTIVE}
        equation = self._arguments("equation")
        if "boundary" in self.tables:
            equation["boundary"] = self._with_fields(self.tables["boundary"], "boundary")
        equation["degree"] = arguments.pop("degree", 1)
        for table, kind in (("limits", Limits), ("actuators", Actuators), ("time", Time)):
            if table in self.tables:
                given = self._arguments(table).items()
                arguments[table] = kind(**{key.partition(".")[2]: value for key, value in given})
        arguments |= {
            key: self.tables[key] for key in ("parameters", "units") if key in self.tables
        }
        for table in (table for table in ("quantities", "cases") if table in self.tables):
            arguments[table] = self._in_tables(self.tables[table], table)
        petsc = self.tables.get("solver", {}).get("petsc")
        return Problem(
            self._mesh(), equation=Equation(**equation), petsc_options=petsc, **arguments
        )

    def options(self) -> dict[str, Any]:
        options = self._arguments("solver")
        options.pop("petsc_options", None)
        start = options.get("start")
        if isinstance(start, Mapping) and list(start) == ["result"]:
            start = start["result"]
        elif "actuators" in self.tables and is_file(start):
            return options | {"start": self._located(start, "start")}
        elif not (isinstance(start, str) and self._names_folder(start)):
            return options
        with _keyed("start"):
            return options | {"start": load(self._path(start), comm=self.comm)}

    def _names_folder(self, text: str) -> bool:
        looks_like_one = 0 < len(text) < 250 and "\0" not in text
        return on_root(self.comm, lambda: looks_like_one and self._path(text).is_dir())

    def _arguments(self, *tables: str) -> dict[str, Any]:
        arguments = {}
        for table in tables:
            for key, value in self.tables.get(table, {}).items():
                name = _TABLES[table][key]
                # A problem writes its parameters in itself, and sees which the cases change.
                if table in ("mesh", "solver") and name in _NUMBERS:
                    value = self._parameters.number(value, name)
                if name in _NUMBERS and isinstance(value, str) and not self._parameters.values:
                    value = formula.parse(value, 0, name).tree
                if name == "start" and "actuators" in self.tables:
                    arguments[name] = value
                    continue
                if name in _POINTS:
                    value = self._located(value, name)
                arguments[name] = self._with_fields(value, name) if name in _DATA else value
        return arguments

    @cached_property
    def _parameters(self) -> Parameters:
        return Parameters.of(self.tables.get("parameters"))

    def _in_tables(self, tables: Mapping[str, Any], key: str) -> Any:
        """The quantities or the cases, with their files found and their data read."""
        if key == "cases" and isinstance(tables.get("file"), str):
            return self._located(tables, key)

        def read(value: Any, path: str) -> Any:
            name = path.rpartition(".")[2].lower()
            if name in ("over", "minus", "sensors"):
                is_region = isinstance(value, Mapping) and "boundary" in value
                return value if is_region else self._located(value, path)
            if name in ("equation", "cost", "limits", "time") and isinstance(value, Mapping):
                return {k: read(v, f"{path}.{k}") for k, v in value.items()}
            return (
                value
                if name in ("parameters", "region", "out_of")
                else self._with_fields(value, path)
            )

        return {
            name: {k: read(v, f"{key}.{name}.{k}") for k, v in table.items()}
            if isinstance(table, Mapping)
            else table
            for name, table in tables.items()
        }

    def _located(self, value: Any, key: str) -> Any:
        """A table of points with its path taken from the problem file's folder."""
        if isinstance(value, str) and (key.endswith("sensors") or is_file(value)):
            value = {"file": value}
        if not isinstance(value, Mapping):
            return value
        with _keyed(key):
            return {k: str(self._path(v)) if k.lower() == "file" else v for k, v in value.items()}

    def _with_fields(self, value: Any, key: str) -> Any:
        """Read the data that a value gives as { file = ... }, at any depth."""
        if isinstance(value, list):
            return [self._with_fields(entry, key) for entry in value]
        if not isinstance(value, Mapping):
            return value
        if not {"file", "field"} & {name.lower() for name in value}:
            return {
                name: self._with_fields(entry, f"{key}.{name}") for name, entry in value.items()
            }
        source = _checks.table(value, key, _SOURCE)
        with _keyed(key):
            path = self._path(source.get("file"))
            return read_field(
                path, source.get("field"), outside=source.get("outside"), comm=self.comm
            )

    def _path(self, name: Any) -> Path:
        if not isinstance(name, str) or not name or any(ord(letter) < 32 for letter in name):
            raise InputError(f"expected a path in quotes, with forward slashes, not {name!r}.")
        return self.path.parent / Path(name).expanduser()

    def _mesh(self) -> GroupedMesh:
        table = self.tables.get("mesh", {})
        refine = _checks.whole(
            self._parameters.number(table.get("refine", 0), "refine"), "refine", least=0
        )
        if ("file" in table) == ("shape" in table):
            raise InputError('give either file = "part.msh" or shape = "unit-square".', "mesh")
        for key in _RIVALS["file" if "file" in table else "shape"]:
            if key in table:
                raise InputError("does not go with this kind of mesh. Remove it.", key)
        if "file" in table:
            with _keyed("file"):
                facets = self._path(table["facets"]) if "facets" in table else None
                path, merge = self._path(table["file"]), table.get("merge", False)
                return read_mesh(path, comm=self.comm, refine=refine, facets=facets, merge=merge)
        dim = unit_box.DIMENSIONS[_checks.choice(table["shape"], "shape", unit_box.DIMENSIONS)]
        cells = _checks.whole(
            self._parameters.number(table.get("cells", _DEFAULT_CELLS), "cells"), "cells", least=1
        )
        cells = min(cells << min(refine, 60), 2**60)
        with _keyed("refine" if refine else "cells"):
            check_size(unit_box.cell_count(dim, cells), dim, self.comm)
        return SeamlessMesh(unit_box.unit_box(self.comm, dim, cells))


@contextmanager
def _keyed(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if error.key in _FILE_KEYS:
            raise
        raise InputError(str(error), key) from error


def _normalised(found: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Known tables and keys in lower case; the names of groups keep their case."""
    tables = _checks.table(found, "", _SECTIONS)
    if is_file(tables.get("cases")) and isinstance(tables["cases"], str):
        tables["cases"] = {"file": tables["cases"]}
    for name, example in _BY_NAME.items():
        if not isinstance(tables.get(name, {}), Mapping):
            raise InputError(f"expected tables such as [{example}].", name)
    return {
        name: _checks.table(table, name, _TABLES[name]) if name in _TABLES else table
        for name, table in tables.items()
    }


def _read_accuracy(table: dict[str, Any]) -> None:
    """As the messages print it, or switched off."""
    text = str(table.get("accuracy", "")).strip().lower()
    if text in ("none", "false"):
        for key in _ADAPTIVE:
            table.pop(key, None)
    elif text.endswith("%"):
        table["accuracy"] = f"({text[:-1]}) / 100"


def _apply(tables: dict[str, Any], setting: str) -> None:
    # A quoted key, such as a condition, may hold dots and equals signs.
    path, equals, text = re.findall(r"""^((?:"[^"]*"|'[^']*'|[^=])*)(=?)(.*)""", setting, re.S)[0]
    names = re.findall(r"""(?:"[^"]*"|'[^']*'|[^.])+""", path) or [""]
    *parents, key = (name.strip().strip("\"'") for name in names)
    if not (equals and parents and key):
        hint = _FILE_KEYS.get(key.lower(), "cost.beta")
        raise InputError(f"expected TABLE.KEY=VALUE, such as {hint}=1, not '{setting}'.", "--set")
    table, top = tables, parents[0].lower()
    if top in ("parameters", "quantities", "cases") and len(parents) == 1 + (top != "parameters"):
        # A name that is misspelt would otherwise add an entry, and change nothing.
        known, name = tables.get(top, {}), [*parents, key][1]
        if (
            known
            and _as_spelt(name, known) not in known
            and (top == "parameters" or key.lower().startswith("at_"))
        ):
            raise InputError(
                f"the file has no '{name}' in [{top}]. {suggest(name, known)}", "--set"
            )
    for name in parents:
        name = _as_spelt(name, table)
        if not isinstance(table.get(name), dict):
            # A number that becomes a table by region goes on holding elsewhere.
            table[name] = {"default": table[name]} if name in table and key not in _SOURCE else {}
        table = table[name]
    for rival in _RIVALS.get(key.lower(), ()) if len(parents) == 1 else ():
        table.pop(rival, None)
    table[_as_spelt(key, table)] = toml_text.value(text, path)


def _as_spelt(name: str, table: Mapping[str, Any]) -> str:
    alike = [known for known in table if known.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else name
