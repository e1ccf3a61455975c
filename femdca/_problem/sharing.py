"""What the cases of a problem share while they are assembled."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from femdca._linalg.solver import LinearSolver, Pool
from femdca._model.levels import Hierarchy


@dataclass(frozen=True)
class Sharing:
    """What earlier cases have `made`, and the keys under which this one would find its own."""

    made: dict[Hashable, Any]
    operator: Hashable
    masses: Hashable
    has_rows: bool  # whether many exact solves lie ahead
    pool: Pool | None  # where there are several operators, which then have no coarser levels

    def solver(
        self, make: Callable[[], tuple[LinearSolver, Hierarchy | None]]
    ) -> tuple[LinearSolver, Hierarchy | None]:
        if (key := (self.operator, "solver")) not in self.made:
            solver, hierarchy = make()
            if self.pool is not None:
                self.pool.admit(solver)
            self.made[key] = solver, None if self.pool else hierarchy
        return self.made[key]
