"""Example 1 of Merino (2019): its four tables, beside the values that the paper prints."""

from mpi4py import MPI

import paper

import femdca

problem = paper.example1()
say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None

for title, rows in paper.tables().items():
    say(f"\n{title}\n    beta     p  gamma   k       cost  (paper)      zeros  (paper)")
    for row in rows:
        result = femdca.solve(
            problem.replace(beta=row.beta, p=row.p),
            method="dca",
            gamma=row.gamma,
            start=1,
            max_iterations=row.iterations,
        )
        say(
            f"{row.beta:8g} {row.p:5g} {row.gamma:6g} {row.iterations:3d}  "
            f"{paper.cost(result):9.4f}  ({row.cost:8.4f})   "
            f"{paper.zeros(result):5d}  ({row.zeros:4d})"
        )

result = femdca.solve(problem, method="dca", gamma=2000, start=1)
result.save("results/example1")
result.plot("results/example1/overview.png")
result.plot("results/example1/convergence.png", kind="convergence")
say(f"\nDCA, run until it stops, is in results/example1.\n{result.message}")
