"""Matrices, linear solvers and preconditioners, in PETSc alone."""
