"""Example 2: DCA against the primal-dual algorithm (PDA), with the cost ½‖∇u‖².

The paper states no target, so this one is ours. Both methods get the same regularisation error
max |√t − its regularisation|: that is ¾√ε for PDA and 1/√(8γ) for DCA.
"""

from mpi4py import MPI

from dolfinx.mesh import create_unit_square

import femdca

comm = MPI.COMM_WORLD
say = print if comm.rank == 0 else lambda *_: None

mesh = create_unit_square(comm, 48, 48)
target = "2000 * sin(2*pi*x) * sin(pi*y) * exp(x) / 3"
problem = femdca.Problem(mesh, target=target, alpha=0, beta=1.5, gradient=1)

say("   error  method             J(u) - J(0)   iterations   exact zeros   |u| < epsilon")
for epsilon in (1e-3, 1e-4):
    error = 0.75 * epsilon**0.5
    gamma = 1 / (8 * error**2)
    results = {"PDA": femdca.solve(problem, method="pda", epsilon=epsilon, tolerance=1e-5)}
    results["DCA"] = femdca.solve(problem, method="dca", gamma=gamma, tolerance=1e-5)
    results["DCA from PDA"] = femdca.solve(
        problem, method="dca", gamma=gamma, tolerance=1e-5, start=results["PDA"]
    )
    for name, result in results.items():
        owned = result.control.x.array[: result.control.function_space.dofmap.index_map.size_local]
        small = comm.allreduce(int((abs(owned) < epsilon).sum()))
        say(
            f"{error:8.4f}  {name:<14} {result.cost - result.cost_at_zero:15.6f} "
            f"{len(result.history):12d} {result.zero_count:13d} {small:15d}"
        )

say(f"Of {result.control_dofs} nodes, {4 * 48} lie on the boundary, where u = 0 is imposed.")
results["PDA"].plot("results/example2/pda.png", kind="magnitude")
results["DCA"].plot("results/example2/dca.png", kind="magnitude")
