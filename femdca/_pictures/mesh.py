"""The picture of a mesh, of where its error arises, and of how that fell on the way to it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femdca._mesh.vtk_grid import VtkGrid
from femdca._pictures import charts, output
from femdca._pictures.subject import Subject


def mesh(figure: Figure, subject: Subject, whole: VtkGrid) -> None:
    has_levels = len(subject.levels) > 1
    if whole.layout.dimension == 1:
        errors, *axes = charts.side_by_side(figure, 1 + has_levels)
        errors.plot(*charts.curve_of(whole, "error_indicator"), ".-", markersize=3)
        errors.set(title=f"The error of each of {len(whole.cells):,} cells", xlabel="x")
    else:
        output.require_renderer()
        from femdca._pictures import figures, scenes

        axes = figures.compose(figure, scenes.Scene(whole, subject).cells(), int(has_levels))
    for axis in axes:
        _levels(axis, subject)


def _levels(axis: Axes, subject: Subject) -> None:
    cells = np.array([row.cells for row in subject.levels])
    for name, label in (("discretization_error", "estimated error"), ("gap", "gap")):
        values = np.array([getattr(row, name) or np.nan for row in subject.levels])
        if np.isfinite(values).any():
            axis.loglog(cells, values, "o-", markersize=4, label=label)
    axis.axhline(subject.problem["accuracy"], color="0.3", ls="--", lw=1, label="accuracy")
    axis.set(title="Shares of the improvement, by level", xlabel="cells")
    axis.tick_params(axis="x", which="minor", labelbottom=cells[-1] < 4 * cells[0])
    axis.legend()
