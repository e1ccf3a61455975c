"""What the user stated: formulas, data, regions and the equation. Nothing is assembled here."""
