"""An L-shaped domain from a Gmsh file: how much tracking does each bit of support buy?"""

from pathlib import Path

from mpi4py import MPI

import femdca

mesh = femdca.read_mesh(Path(__file__).parent / "../meshes/lshape.msh", refine=1)
problem = femdca.Problem(mesh, target="sin(2*pi*x) * sin(2*pi*y)", alpha=1e-3, support=0.2)

result = femdca.solve(problem)
result.save("results/lshape")
result.plot("results/lshape/overview.png")

swept = femdca.sweep(problem, beta=[result.beta_max * 0.6**k for k in range(12)])
swept.save("results/lshape")
swept.plot("results/lshape/sweep.png")

if MPI.COMM_WORLD.rank == 0:
    print(*result.notes, result.message, sep="\n")
