"""What one panel of a picture holds, apart from how it is rendered."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap

from femdca._arrays import Floats


@dataclass(frozen=True)
class Scale:
    colours: Colormap
    limits: tuple[float, float]


@dataclass(frozen=True)
class Part:
    name: str
    mesh: Any
    colour: str
    opacity: float = 1.0


@dataclass(frozen=True)
class Marks:
    """Points, in one colour or by their `values` on the panel's scale."""

    name: str
    points: Floats
    symbol: str
    size: float
    colour: str = "white"
    values: Floats | None = None


@dataclass
class Panel:
    """`coloured` is painted by its array "value" on `scale`; `parts` have a colour and a name."""

    title: str
    outline: Any
    flat: bool
    borders: Any = None  # between materials
    edges: Any = None  # of the cells
    shell: Any = None
    coloured: Any = None
    scale: Scale | None = None
    outside: Part | None = None  # where the field does not exist
    parts: list[Part] = field(default_factory=list)
    marks: list[Marks] = field(default_factory=list)
    numbered: Floats | None = None  # the places of the actuators 1, 2, …
    window: Floats | None = None  # the two corners of what is shown, if that is not all
    frame: Floats | None = None  # those of another panel's window
    unit: str = ""  # of the colours, as it follows a label
    length_unit: str = ""

    @property
    def extent(self) -> Floats:
        whole = self.outline if self.shell is None else self.shell
        return np.reshape(whole.bounds, (3, 2)).T if self.window is None else self.window


def is_flat(values: Floats) -> bool:
    finite = values[np.isfinite(values)]
    return not len(finite) or np.ptp(finite) <= 1e-6 * np.abs(finite).max()


def signed_scale(values: Floats) -> Scale:
    """Zero is pale but not blank; a control of one sign gets that half of the colours."""
    low, high = min(values.min(initial=0.0), 0.0), max(values.max(initial=0.0), 0.0)
    if low < 0 < high:
        return Scale(colormaps["coolwarm"], (-max(-low, high), max(-low, high)))
    half = np.linspace(0, 0.45, 128) + 0.55 * (low == 0)
    return Scale(ListedColormap(colormaps["coolwarm"](half)), (low, high or float(low == 0)))


def error_scale(values: Floats) -> Scale:
    """Centred at zero. A few outliers, as at a point source, do not wash out the rest."""
    sizes = np.abs(values[np.isfinite(values)])
    reach = min(sizes.max(), 3 * np.quantile(sizes, 0.98)) or sizes.max() or 1.0
    return Scale(colormaps["RdBu_r"], (-reach, reach))


def field_scale(values: Floats) -> Scale:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    if min(-low, high) > 0.05 * (high - low):
        return Scale(colormaps["RdBu_r"], (-max(-low, high), max(-low, high)))
    if high - low <= 1e-12 * abs(high):
        low, high = low - (0.1 * abs(low) or 1.0), high + (0.1 * abs(high) or 1.0)
    return Scale(colormaps["viridis"], (low, high))
