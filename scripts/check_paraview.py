"""Opens solution files in ParaView: `pvpython scripts/check_paraview.py FOLDER ...`."""

import json
import sys
from pathlib import Path

from paraview import servermanager, simple

for folder in map(Path, sys.argv[1:]):
    summary = json.loads((folder / "summary.json").read_text())
    reader = simple.OpenDataFile(str(folder / summary["solution"]))
    reader.UpdatePipeline()
    names = {*reader.PointData.keys(), *reader.CellData.keys()}
    sums = servermanager.Fetch(simple.IntegrateVariables(simple.Tessellate(reader))).GetCellData()
    sizes = [sums.GetArray(size) for size in ("Volume", "Area", "Length")]
    measure = next(size for size in sizes if size).GetValue(0)
    assert {"control", "state", "adjoint", "target", "support"} <= names
    assert reader.GetDataInformation().GetNumberOfCells() == summary["cells"]
    # ParaView integrates over straight pieces of curved cells.
    assert abs(measure / summary["domain_measure"] - 1) < 0.02
    print(
        f"{folder}: {summary['cells']} cells from {summary['ranks']} rank(s), measure {measure:.6g}"
    )
    if summary.get("series"):
        series = simple.OpenDataFile(str(folder / summary["series"]))
        times, states = list(series.TimestepValues), []
        for time in times:
            series.UpdatePipeline(time)
            assert series.GetDataInformation().GetNumberOfCells() == summary["cells"]
            states.append(series.PointData["state"].GetRange())
        assert len(times) == len(list((folder / "series").glob("*.vtu")))
        low, high = min(low for low, _ in states), max(high for _, high in states)
        assert abs(low - summary["state_min"]) + abs(high - summary["state_max"]) < 1e-5 * (
            high - low
        )
        print(f"{folder}: {len(times)} times to {times[-1]:g}, state from {low:.6g} to {high:.6g}")
