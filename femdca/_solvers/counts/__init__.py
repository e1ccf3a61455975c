"""At most so many actuators: one driver, and the choosers and sizers that it works with."""
