"""Makes a bound global where every admissible state lies in its range."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from femdca._arrays import Floats, Nodal
from femdca._errors import SolverError
from femdca._model.seams import Validity
from femdca._parallel import count, largest, smallest
from femdca._problem.remainder import Remainder

_BEYOND = 0.05  # of the extreme states' range, which is left for their errors and the mesh's own

type Bounds = tuple[Nodal, Nodal]


@dataclass
class Comparison:
    """It keeps the range of the last bounds."""

    _bounds: Bounds = (np.nan, np.nan)
    _range: tuple[float, float] = (-np.inf, np.inf)

    def widened(
        self,
        found: Validity | None,
        remainder: Remainder,
        bounds: Bounds,
        extremes: Callable[[Bounds], Iterable[Floats]],
    ) -> Validity | None:
        """`extremes` gives the states of the least and the largest control."""
        comm = remainder.system.space.mesh.comm
        if found is None or found.is_global or not found.holds_its_state:
            return found
        if any(count(comm, np.isinf(bound)) for bound in bounds):
            return found
        if any(first is not second for first, second in zip(self._bounds, bounds, strict=True)):
            try:
                ends = [(smallest(comm, y), largest(comm, y)) for y in extremes(bounds)]
            except SolverError:
                return found
            low, high = float(np.min(ends)), float(np.max(ends))
            margin = _BEYOND * (high - low)
            self._bounds, self._range = bounds, (low - margin, high + margin)
        low, high = self._range
        is_held = found.low <= low and high <= found.high
        return replace(found, is_global=is_held and remainder.keeps_order(low, high))
