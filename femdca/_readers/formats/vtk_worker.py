"""A script that reads data sets with VTK: a folder's name in, and a line of JSON out, for each.

The folder holds the file `in`, and gets the arrays as `out.npz`. It imports nothing of femdca, so
that it starts no MPI.
"""

import json
import re
import resource
import signal
import sys
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy


def _read(path: Path, kind: str) -> Any:
    if kind == "legacy":
        reader = vtkIOLegacy.vtkDataSetReader()
        for attribute in ("Scalars", "Vectors", "Normals", "Tensors", "TCoords", "Fields"):
            getattr(reader, f"ReadAll{attribute}On")()
    else:
        reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def _arrays(dataset: Any) -> tuple[dict[str, np.ndarray], list[tuple[str, str]]]:
    """The mesh by name, and the fields by their place in a list of (centring, name)."""
    arrays: dict[str, np.ndarray] = {}
    fields: list[tuple[str, str]] = []
    for centring, data, rows in (
        ("point", dataset.GetPointData(), dataset.GetNumberOfPoints()),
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
                name = array.GetName() or "unnamed"
                fields.append((centring, name if isinstance(name, str) else name.decode("latin1")))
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
            older = vtkCommonCore.vtkVersion.GetVTKMinorVersion() < 6
            types = dataset.GetCellTypesArray() if older else dataset.GetCellTypes()
            arrays["types"] = vtk_to_numpy(types)
    points = vtkCommonCore.vtkDoubleArray()
    points.SetNumberOfComponents(3)
    if dataset.GetNumberOfPoints():
        points.DeepCopy(dataset.GetPoints().GetData())
    return arrays | {"points": vtk_to_numpy(points).reshape(-1, 3)}, fields


def _answer(folder: Path, kind: str) -> dict[str, Any]:
    # VTK prints what goes wrong and returns what it has, so its first word ends the reading.
    log = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(log)
    dataset = _read(folder / "in", kind)
    if not log.GetOutput() and dataset is not None:
        arrays, fields = _arrays(dataset)
        if not log.GetOutput():
            np.savez(folder / "out.npz", allow_pickle=False, **arrays)
            return {"fields": fields}
    told = log.GetOutput() or ""
    told = told if isinstance(told, str) else told.decode("latin1")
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
