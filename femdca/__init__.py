"""Sparse optimal control of elliptic PDEs with nonconvex L^q costs, with a certificate."""

from femdca import _stack  # noqa: F401  (first: it loads MPI ahead of DOLFINx)
