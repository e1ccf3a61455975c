"""The solvers for problems in time, which hold only a few arrays of the size of the state."""
