"""The trade-off curve of a sweep: what is reached, and what it takes, against what is varied."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from femdca._pictures.charts import side_by_side


def trade_off(figure: Figure, parameter: str, rows: Sequence[Any], aim: str | None) -> None:
    def value(row: Any) -> float:
        return getattr(row, parameter) if row.value is None else row.value

    kept = sorted((row for row in rows if row.limits_kept is not False), key=value)
    x, axes = [value(row) for row in kept], side_by_side(figure, 3)
    reached, bound = ("objective", "objective_bound") if aim else ("cost", "lower_bound")
    axes[0].plot(
        x, [getattr(row, reached) for row in kept], "o-", markersize=4, label="best design"
    )
    bounds = np.array([getattr(row, bound) for row in kept], dtype=float)
    axes[0].plot(x, bounds, "--", label="bound")
    if failed := [row for row in kept if row.status == "not_converged"]:
        axes[0].plot(
            [*map(value, failed)],
            [getattr(row, reached) for row in failed],
            "kx",
            markersize=9,
            label="not converged",
        )
    axes[1].plot(x, [row.control_total for row in kept], "o-", markersize=4)
    axes[2].plot(x, [row.actuator_count for row in kept], "o-", markersize=4)
    axes[2].yaxis.set_major_locator(MaxNLocator(integer=True))
    broken = [value(row) for row in rows if row.limits_kept is False]
    for axis, title in zip(axes, (aim or "Cost", "Total strength", "Actuators"), strict=True):
        for number, place in enumerate(broken):
            axis.axvline(place, color="C3", ls=":", label=None if number else "limits not met")
        axis.set_title(title, parse_math=False)
        axis.set_xlabel(parameter, parse_math=False)
    axes[0].legend()
