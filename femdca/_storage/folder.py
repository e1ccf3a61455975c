"""Replaces our files in a folder all at once, and never touches anyone else's.

New files are written to a staging folder. Renaming that folder commits them; they are then moved
into place. If the process dies in between, readers find them there, and the next writer ends
the move.
"""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from femdca._errors import OutputError
from femdca._parallel import on_root
from femdca._storage.blocks import writing

_STAGING, _COMMITTED = ".femdca-staging", ".femdca-committed"
# What each kind of file that we write contains: near its start, or anywhere in a PDF.
_SIGNATURES = {
    ".json": (b'"writer": "femdca"',),
    ".vtu": (b"<!-- femdca ",),
    ".pvd": (b"<!-- femdca -->",),
    ".gif": (b"\x06femdca\0",),
    ".png": (b"Software\0femdca",),
    ".pdf": (b"/Creator (femdca)",),
    ".svg": (b"<dc:title>femdca</dc:title>",),
    ".csv": (
        b"iteration,stage,cost,regularised_cost,",
        b"name,case,value,at_least,at_most,margin,shadow_price,",
        b"name,case,x,y,z,t,baseline,",
        b"beta,p,gamma,status,cost,",
        b"x,y,z,strength,measure,peak,region\n",
        b"x,y,z,strength,measure,peak,region,name",
        b"x,y,z,strength,measure,peak,region,strength:",
        b'x,y,z,strength,measure,peak,region,"strength:',
        b"x,y,z,reading,state,error,weight\n",
        b"x,y,z,reading,state,error,weight,t\n",
        b"x,y,z,reading,state,error,weight,case\n",
        b"x,y,z,reading,state,error,weight,t,case\n",
        b"level,cells,control_dofs,beta,cost,",
        b"t_start,t_end\n",
        b"t_start,t_end,actuator_1",
    ),
    ".bin": (b"femdca checkpoint\n",),
}


def is_ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(-1 if path.suffix == ".pdf" else 1500)
    return any(signature in head for signature in _SIGNATURES.get(path.suffix, _SIGNATURES[".bin"]))


def require_writable(folder: Path, names: Iterable[str]) -> None:
    """Make the folder, and check that the files `names` can be written there. Rank-local."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise OutputError(f"'{folder}' is a file, not a folder. Choose another name.")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"\0")
            probe.flush()
        for path in (folder / name for name in names):
            path = path.parent if path.parent.is_file() else path
            if os.path.lexists(path) and not is_ours(path):
                raise OutputError(
                    f"'{path}' was not written by femdca, and is never overwritten. Move it, or "
                    "choose another folder."
                )


def current(folder: Path, name: str) -> Path:
    """Where the latest whole version of a file is."""
    pending, settled = versions(folder, name)
    return pending if pending.exists() else settled


def versions(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / _COMMITTED / name, folder / name


@contextmanager
def replacing(
    comm: MPI.Comm, folder: Path, names: Iterable[str], outdated: Collection[str] = ()
) -> Iterator[Path]:
    """Yield the staging folder. On success its files go live and our `outdated` ones go."""
    staging = folder / _STAGING

    def prepare() -> None:
        require_writable(folder, names)
        with writing(folder):
            _move_into_place(folder)
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()

    def commit() -> None:
        with writing(folder):
            for path in staging.rglob("*"):
                _sync(path)
            for name in outdated:
                if is_ours(folder / name):
                    (folder / name).unlink()
            for inner in {folder / Path(name).parent for name in outdated} - {folder}:
                with suppress(OSError):  # it holds other files too
                    inner.rmdir()
            staging.rename(folder / _COMMITTED)
            _sync(folder)
            _move_into_place(folder)

    on_root(comm, prepare)
    try:
        yield staging
        on_root(comm, commit)
    finally:
        if comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)


def _move_into_place(folder: Path) -> None:
    committed = folder / _COMMITTED
    if committed.exists():
        for path in [path for path in committed.rglob("*") if path.is_file()]:
            place = folder / path.relative_to(committed)
            place.parent.mkdir(exist_ok=True)
            path.replace(place)
        shutil.rmtree(committed)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
