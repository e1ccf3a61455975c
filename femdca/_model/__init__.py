"""The seams between a problem and its solvers, and the parts that fit them."""
