"""What a release offered stays: additions pass, and a removal or a changed default fails.

`python tests/whole/test_released_interface.py FILE` records the interface of a new release.
"""

import contextlib
import csv
import inspect
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import pytest

import femdca
from femdca._cli.main import main

DATA = Path(__file__).parents[1] / "data"
RELEASES = sorted((DATA / "releases").glob("*.json"))
COMMANDS = ("solve", "sweep", "plot", "mesh", "init", "info")
# Between them, these use every key of the problem file.
PROBLEM_FILES = sorted((DATA / "releases").glob("*.toml"))


def _parameters(function):
    described = {}
    for place, (name, given) in enumerate(inspect.signature(function).parameters.items()):
        default = "COMM_WORLD" if name == "comm" else repr(given.default)
        described[name] = {
            "place": place if given.kind == given.POSITIONAL_OR_KEYWORD else None,
            "default": None if given.default is given.empty else default,
        }
    return {name: facts for name, facts in described.items() if not name.startswith("_")}


def _python():
    signatures, members = {}, {}
    for name in femdca.__all__:
        thing = getattr(femdca, name)
        if inspect.isclass(thing):
            own = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - {*dir(Exception)}
            members[name] = sorted(each for each in own if not each.startswith("_"))
            for member in members[name]:
                if inspect.isroutine(method := getattr(thing, member, None)):
                    signatures[f"{name}.{member}"] = _parameters(method)
            bases = [base for base in thing.__mro__[1:] if issubclass(base, Exception)]
            members[name] += [f"is a {base.__name__}" for base in bases]
        if callable(thing):
            with contextlib.suppress(ValueError):  # plain exceptions have no signature
                signatures[name] = _parameters(thing)
    return signatures, members | {"femdca": femdca.__all__}


def _printed(*words):
    out = io.TextIOWrapper(io.BytesIO(), "utf-8")
    with contextlib.redirect_stdout(out), contextlib.suppress(SystemExit):
        assert main([str(word) for word in words]) == 0
    return out.buffer.getvalue().decode()


def _flags(*command):
    usage = _printed(*command, "--help").partition("\n\n")[0]
    choices = [word for listed in re.findall(r"\{(.*?)\}", usage) for word in listed.split(",")]
    return sorted({*re.findall(r"--[\w-]+", usage), *choices})


def _written(folder):
    """The names inside the files that a solve and a sweep write, and each problem file's cost."""
    names, costs, columns = {}, {}, {}
    for path in PROBLEM_FILES:
        out = folder / path.stem
        _printed("solve", path, "--no-plot", "--out", out)
        summary = json.loads((out / "summary.json").read_text())
        head = (out / "solution.vtu").read_bytes().partition(b"<AppendedData")[0].decode()
        names[f"{path.stem} summary"] = [*summary]
        names[f"{path.stem} problem"] = [*summary["problem"], *summary["problem"]["solver"]]
        names[f"{path.stem} arrays"] = re.findall(r'Name="(\w+)"', head)
        costs[path.stem] = summary["cost"]
        columns |= {f"{path.stem} {table.name}": _header(table) for table in out.glob("*.csv")}
    _printed("sweep", DATA / "releases/built-in.toml", "--no-plot", "--count", 2, "--out", out)
    columns |= {table: _header(out / table) for table in ("history.csv", "sweep.csv")}
    return names, columns, costs


def _header(table):
    with table.open() as file:
        return next(csv.reader(file))


def interface():
    signatures, members = _python()
    flags = {f"femdca {name}": _flags(name) for name in COMMANDS} | {"femdca --help": _flags()}
    with tempfile.TemporaryDirectory() as folder:
        names, columns, costs = _written(Path(folder))
    return {
        "signatures": signatures,
        "names": members | flags | names,
        "columns": columns,
        "costs": costs,
    }


def breaks(released, now):
    """Each way in which a program written for `released` could fail on `now`."""
    for owner, names in released["names"].items():
        yield from (f"{owner} lost {n}" for n in names if n not in now["names"].get(owner, ()))
    for table, columns in released["columns"].items():
        if now["columns"].get(table, [])[: len(columns)] != columns:
            yield f"{table} has moved a column"
    for stem, cost in released["costs"].items():
        if now["costs"][stem] != pytest.approx(cost, rel=1e-6):
            yield f"{stem}.toml has another cost"
    for function, parameters in released["signatures"].items():
        present = now["signatures"].get(function, {})
        for name, was in parameters.items():
            if name not in present:
                yield f"{function} lost {name}"
            elif any(was[key] not in (None, present[name][key]) for key in was):
                yield f"{function} changed {name}"
        for name in present.keys() - parameters.keys():
            if present[name]["default"] is None:
                yield f"{function} now requires {name}"


@pytest.fixture(scope="module")
def now():
    return interface()


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_nothing_that_was_released_is_lost(path, now):
    assert list(breaks(json.loads(path.read_text()), now)) == []


@pytest.mark.parametrize(
    ("harm", "told"),
    [
        (lambda it: it["names"]["femdca"].remove("certify"), "femdca lost certify"),
        (lambda it: it["names"]["femdca sweep"].remove("--keep"), "femdca sweep lost --keep"),
        (lambda it: it["signatures"]["solve"].pop("gap"), "solve lost gap"),
        (lambda it: it["signatures"]["solve"]["gap"].update(default="1"), "solve changed gap"),
        (lambda it: it["signatures"]["load"].update(x={"default": None}), "load now requires x"),
        (lambda it: it["columns"]["sweep.csv"].insert(0, "x"), "sweep.csv has moved a column"),
    ],
)
def test_a_break_is_noticed(now, harm, told):
    harmed = json.loads(json.dumps(now))
    harm(harmed)
    assert list(breaks(now, harmed)) == [told]


if __name__ == "__main__":
    parts = [
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(part[key])}" for key in sorted(part))
        + "\n }"
        for title, part in interface().items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(parts) + "\n}\n")
