"""With α = 0 the control takes three values only: its two bounds and zero."""

from mpi4py import MPI

from dolfinx.mesh import create_unit_square

import femdca

mesh = create_unit_square(MPI.COMM_WORLD, 128, 128)
problem = femdca.Problem(
    mesh, target="sin(2*pi*x) * sin(2*pi*y)", alpha=0, beta=0.0005, lower=-0.035, upper=0.035
)
result = femdca.solve(problem)
result.save("results/bang_bang")
result.plot("results/bang_bang/overview.png")
result.plot("results/bang_bang/surface.png", kind="surface")

if MPI.COMM_WORLD.rank == 0:
    print(f"The control covers {result.support_measure:.1%} of the square. {result.message}")
