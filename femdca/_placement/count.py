"""The cost of a control that may have only so many entries."""

from dataclasses import dataclass

from femdca._penalties.power import PowerCost


@dataclass(frozen=True)
class Count:
    """At most so many of the control's entries are on, and those lie `spacing` apart."""

    most: int
    spacing: float
    cost: PowerCost  # that of each one
    is_priced: bool = True  # False where `cost` only stands in, because nothing has a price

    @property
    def least_distance(self) -> float:
        """The spacing, less what rounding may take from a distance."""
        return self.spacing * (1 - 1e-9)
