"""A P1 code in NumPy alone, as independent truth on small meshes of the unit square."""

import numpy as np


class Square:
    """−Δy + reaction y = load, with y = 0 on the left and right sides, on DOLFINx's triangles."""

    def __init__(self, cells, reaction=0.0):
        line = np.linspace(0, 1, cells + 1)
        self.cells, self.x = (
            cells,
            np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2),
        )
        n = np.arange(len(self.x)).reshape(cells + 1, -1)
        a, b, c, d = (m.ravel() for m in (n[:-1, :-1], n[1:, :-1], n[1:, 1:], n[:-1, 1:]))
        self.triangles = np.vstack([np.column_stack([a, b, c]), np.column_stack([a, c, d])])
        self.stiffness, self.mass = np.zeros((2, len(self.x), len(self.x)))
        for corners in self.triangles:
            slopes = np.linalg.inv(np.column_stack([np.ones(3), self.x[corners]]))[1:]
            self.stiffness[np.ix_(corners, corners)] += slopes.T @ slopes / (2 * cells**2)
            self.mass[np.ix_(corners, corners)] += (1 + np.eye(3)) / (24 * cells**2)
        self.operator, self.weights = self.stiffness + reaction * self.mass, self.mass.sum(axis=1)
        self.free = (self.x[:, 0] > 0) & (self.x[:, 0] < 1)

    def states(self, loads):
        y = np.zeros(loads.shape)
        y[self.free] = np.linalg.solve(
            self.operator[np.ix_(self.free, self.free)], loads[self.free]
        )
        return y

    def basis(self, points):
        """A column for each point."""
        scaled = (np.asarray(points)[None] - self.x[:, None]) * self.cells
        s, t = scaled[..., 0], scaled[..., 1]
        return np.maximum(1 - np.maximum(np.maximum(abs(s), abs(t)), abs(s - t)), 0.0)


SIDES = {"left": {"dirichlet": 0}, "right": {"dirichlet": 0}}
