"""Example 3: Example 1 with the bounds 0 ≤ u ≤ 0.035."""

from mpi4py import MPI

from dolfinx.mesh import create_unit_square

import femdca

mesh = create_unit_square(MPI.COMM_WORLD, 128, 128)
problem = femdca.Problem(
    mesh, target="exp(-cos(2*pi*x*y)^2 / 0.1)", alpha=0.25, beta=0.0004, lower=0, upper=0.035
)
result = femdca.solve(problem)
result.save("results/example3")
result.plot("results/example3/overview.png")
result.plot("results/example3/surface.png", kind="surface")

if MPI.COMM_WORLD.rank == 0:
    print(f"The control covers {result.support_measure:.1%} of the square. {result.message}")
