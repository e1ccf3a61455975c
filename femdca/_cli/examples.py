"""The files that `femdca init` writes: the template, or a demo with all that it reads."""

import re
from importlib import resources
from pathlib import Path

from femdca import _checks
from femdca._errors import InputError
from femdca._storage.blocks import writing

# Links to the repository's folders, which a wheel holds as copies.
_DEMOS, _MESHES = (resources.files(__package__) / "shipped" / name for name in ("demos", "meshes"))
_MESH_PATH = r'"\.\./meshes/(\w+\.msh)"'


def demos() -> dict[str, str]:
    """Their files, by name."""
    listed = _DEMOS.iterdir() if _DEMOS.is_dir() else ()
    files = sorted(each.name for each in listed if each.name.endswith((".toml", ".py")))
    return {Path(f).stem: f for f in files if f != "paper.py" and not f.endswith("_data.py")}


def write(example: str | None, path: Path | None) -> list[Path]:
    """Give the files, the main one first. Nothing is written if any is in the way. Rank-local."""
    if example is None:
        main, text = "problem.toml", (resources.files(__package__) / "template.toml").read_bytes()
        files = {main: text}
    else:
        files = _files_of(main := demos()[_checks.choice(example, "--example", demos())])
    path = Path(main) if path is None else path
    if path.is_dir():
        path = path / main
    wanted = {path: files.pop(main)} | {path.with_name(name): data for name, data in files.items()}
    with writing(path):
        for each, data in wanted.items():
            if each.exists() and (each == path or not each.is_file() or each.read_bytes() != data):
                cure = "another name" if each == path else "a file in another folder"
                raise InputError(f"'{each}' exists already. Give {cure}, as in new/{main}.")
        path.parent.mkdir(parents=True, exist_ok=True)
        for each, data in wanted.items():
            each.write_bytes(data)
    return list(wanted)


def _files_of(name: str) -> dict[str, bytes]:
    """A demo's file and those that it names, side by side."""
    text = (_DEMOS / name).read_text(encoding="utf-8")
    files = {name: re.sub(_MESH_PATH, r'"\1"', text).encode()}
    files |= {mesh: (_MESHES / mesh).read_bytes() for mesh in re.findall(_MESH_PATH, text)}
    files |= {table: (_DEMOS / table).read_bytes() for table in re.findall(r'"(\w+\.csv)"', text)}
    return files | (_files_of("paper.py") if "\nimport paper\n" in text else {})
