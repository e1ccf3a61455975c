"""Forms, lumped weights and linear solvers; knows nothing of penalties."""
