"""A control at every node: one driver, and the convex solvers that it works with."""
