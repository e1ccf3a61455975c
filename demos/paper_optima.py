"""The costs that the paper reaches, beside the certified global optima of the same problems."""

from mpi4py import MPI

import paper

import femdca

problem = paper.example1()
say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None

say("    beta     p   paper's cost    optimum       gap   paper's zeros   optimum's   missed")
tables = paper.tables()
for row in [
    *tables["One run, iteration by iteration"][-1:],
    *tables["Varying beta"],
    *tables["Varying p"],
]:
    result = femdca.solve(problem.replace(beta=row.beta, p=row.p))
    nothing, best = paper.COST_AT_ZERO, paper.cost(result)
    missed = (
        "worse than u = 0" if row.cost > nothing else f"{(row.cost - best) / (nothing - best):.1%}"
    )
    say(
        f"{row.beta:8g} {row.p:5g} {row.cost:14.4f} {best:10.4f} {result.gap:9.0e} "
        f"{row.zeros:15d} {paper.zeros(result):11d}   {missed}"
    )

femdca.solve(problem).plot("results/optima/overview.png")
