"""How many of a control's places may be on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Count:
    """At most so many of the control's entries are on, and those lie `spacing` apart."""

    most: int
    spacing: float
    is_priced: bool = True  # False where the penalty only stands in, because nothing has a price

    @property
    def least_distance(self) -> float:
        """The spacing, less what rounding may take from a distance."""
        return self.spacing * (1 - 1e-9)
