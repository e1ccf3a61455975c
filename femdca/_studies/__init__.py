"""One solve, a search or a sweep, from a problem to its results."""
