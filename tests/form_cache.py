"""On import, spares FFCx two searches that take longer than most of the tests' solves."""

import importlib.machinery
import importlib.metadata
import importlib.util
from functools import cache
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

from ffcx.codegeneration import jit


class _ByName(importlib.machinery.FileFinder):
    """Its parent lists the whole cache, thousands of files, whenever a form is loaded."""

    def find_spec(self, name, target=None):
        file = Path(self.path, name + importlib.machinery.EXTENSION_SUFFIXES[0])
        if file.exists():
            return importlib.util.spec_from_file_location(name, file)
        return super().find_spec(name, target)


_machinery = SimpleNamespace(**vars(importlib.machinery) | {"FileFinder": _ByName})
jit.importlib = SimpleNamespace(**vars(importlib) | {"machinery": _machinery})

# For each form that it builds, setuptools reads every package's metadata several times.
importlib.metadata.entry_points = cache(importlib.metadata.entry_points)
