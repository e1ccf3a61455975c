"""Turns what the user stated into matrices and vectors; knows nothing of optimisation."""
