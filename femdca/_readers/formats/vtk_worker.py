"""A script that reads data sets with VTK: a folder's name in, and a line of JSON out, for each.

The folder holds the file, or a link to it, as `in`. It gets the arrays of each data set as `0.npz`
and so on. The script imports nothing of femdca, so that it starts no MPI.
"""

import importlib
import json
import re
import resource
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy


def _reader(path: Path, kind: str) -> Any:
    """One that has read all of the file, or of its first time step."""
    if kind == "legacy":
        reader = vtkIOLegacy.vtkDataSetReader()
        for attribute in ("Scalars", "Vectors", "Normals", "Tensors", "TCoords", "Fields"):
            getattr(reader, f"ReadAll{attribute}On")()
    elif kind == "exodus":
        reader = importlib.import_module("vtkmodules.vtkIOExodus").vtkExodusIIReader()
    elif kind == "hdf":
        reader = importlib.import_module("vtkmodules.vtkIOHDF").vtkHDFReader()
    else:
        reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
    reader.SetFileName(str(path.resolve()))
    if kind == "exodus":
        reader.UpdateInformation()
        for part in (reader.NODAL, reader.ELEM_BLOCK):
            reader.SetAllArrayStatus(part, 1)
        for part in (reader.SIDE_SET, reader.NODE_SET):
            for index in range(reader.GetNumberOfObjects(part)):
                reader.SetObjectStatus(part, index, 1)
        reader.SetApplyDisplacements(False)
        reader.SetGenerateObjectIdCellArray(True)
        reader.SetSqueezePoints(False)  # all blocks and sets then have the same points
    reader.Update()
    return reader


def _leaves(data: Any, name: str | None = None) -> Iterator[tuple[str | None, Any]]:
    """The data sets in a tree of them, each with the name of its block."""
    if data is None:
        return
    if not data.IsA("vtkCompositeDataSet"):
        yield name, data
        return
    branches = data.NewTreeIterator()
    branches.VisitOnlyLeavesOff()
    branches.TraverseSubTreeOff()
    branches.InitTraversal()
    while not branches.IsDoneWithTraversal():
        own = branches.HasCurrentMetaData() and branches.GetCurrentMetaData().Get(data.NAME())
        yield from _leaves(branches.GetCurrentDataObject(), _text(own) if own else name)
        branches.GoToNextItem()


def _text(given: str | bytes) -> str:
    return given if isinstance(given, str) else given.decode("latin1")


def _arrays(
    dataset: Any, *, with_points: bool
) -> tuple[dict[str, np.ndarray], list[tuple[str, str]]]:
    """The mesh by name, and the fields by their place in a list of (centring, name)."""
    arrays: dict[str, np.ndarray] = {}
    fields: list[tuple[str, str]] = []
    for centring, data, rows in (
        ("point", dataset.GetPointData(), dataset.GetNumberOfPoints() if with_points else -1),
        ("cell", dataset.GetCellData(), dataset.GetNumberOfCells()),
    ):
        for index in range(data.GetNumberOfArrays()):
            array = data.GetArray(index)  # None for strings
            # A legacy file may list values that belong to the whole among these.
            if (
                array is not None
                and array.GetNumberOfTuples() == rows
                and not array.IsA("vtkBitArray")
            ):
                values = vtk_to_numpy(array)
                arrays[str(len(fields))] = values.reshape(-1, array.GetNumberOfComponents())
                fields.append((centring, _text(array.GetName() or "unnamed")))
    if hasattr(dataset, "GetExtent"):
        arrays["counts"] = np.diff(np.reshape(dataset.GetExtent(), (3, 2))).ravel() + 1
    else:
        if dataset.IsA("vtkPolyData"):
            append = vtkFiltersCore.vtkAppendFilter()
            append.AddInputData(dataset)
            append.Update()
            dataset = append.GetOutput()
        if dataset.GetNumberOfCells():
            cells = dataset.GetCells()
            arrays["offsets"] = vtk_to_numpy(cells.GetOffsetsArray())
            arrays["connectivity"] = vtk_to_numpy(cells.GetConnectivityArray())
            # VTK 9.6 renamed this array.
            version = vtkCommonCore.vtkVersion
            older = (version.GetVTKMajorVersion(), version.GetVTKMinorVersion()) < (9, 6)
            types = dataset.GetCellTypesArray() if older else dataset.GetCellTypes()
            arrays["types"] = vtk_to_numpy(types)
    points = vtkCommonCore.vtkDoubleArray()
    points.SetNumberOfComponents(3)
    if with_points and dataset.GetNumberOfPoints():
        points.DeepCopy(dataset.GetPoints().GetData())
    return arrays | {"points": vtk_to_numpy(points).reshape(-1, 3)}, fields


def _answer(folder: Path, kind: str) -> dict[str, Any]:
    # VTK prints what goes wrong and returns what it has, so its first word ends the reading.
    log = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(log)
    reader, parts = _reader(folder / "in", kind), []
    for index, (name, dataset) in enumerate(_leaves(reader.GetOutputDataObject(0))):
        if not log.GetOutput():
            arrays, fields = _arrays(dataset, with_points=kind != "exodus" or index == 0)
            np.savez(folder / f"{index}.npz", **arrays)  # type: ignore[arg-type]
            parts.append({"name": name, "fields": fields})
    if parts and not log.GetOutput():
        counter = {"exodus": "GetNumberOfTimeSteps", "hdf": "GetNumberOfSteps"}.get(kind)
        return {"parts": parts, "steps": getattr(reader, counter)() if counter else 1}
    told = _text(log.GetOutput() or "")
    first = re.search(r"line \d+\n(?:vtk\w+ \(\w+\): )?(.*)", told)
    return {"error": first[1].replace(str(folder / "in"), "") if first else "it has no data set"}


if __name__ == "__main__":
    vtkCommonCore.vtkLogger.SetStderrVerbosity(vtkCommonCore.vtkLogger.VERBOSITY_OFF)
    print(json.dumps({}), flush=True)
    for line in sys.stdin:
        name, kind, memory = json.loads(line)
        # VTK believes a damaged header, and would fill the machine's memory or never end.
        most = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (memory if most < 0 else min(memory, most), most))
        signal.alarm(60 + Path(name, "in").stat().st_size // 100_000)
        answer = _answer(Path(name), kind)
        signal.alarm(0)
        print(json.dumps(answer), flush=True)
