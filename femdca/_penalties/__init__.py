"""Pointwise mathematics in NumPy; knows nothing of DOLFINx or MPI."""
