"""The benchmark problems, as femdca reads them and as plain DOLFINx scripts build them."""

import math
from typing import NamedTuple


class Case(NamedTuple):
    target: str
    alpha: float
    beta: float
    p: float
    bound: float


STADLER = "sin(2*pi*x)*sin(2*pi*y)*exp(2*x)/6"
CASES = {
    "ridges": Case("exp(-cos(2*pi*x*y)**2/0.1)", 0.25, 0.002, 2, math.inf),
    "waves": Case("10*x*sin(5*x)*cos(7*y)", 0.01, 0.01, 2, 4),
    "stadler": Case(STADLER, 1e-4, 0.001, 2, 30),
    "stadler-l1": Case(STADLER, 1e-4, 0.001, 1, 30),
    "stadler-alpha0": Case(STADLER, 0, 0.001, 2, 30),
    "stadler-stiff": Case(STADLER, 1e-6, 0.001, 2, math.inf),
}


def problem_file(name, size, dim):
    """`size` is the cells per side, or the path of a mesh."""
    case = CASES[name]
    shape = f'shape = "unit-{"square" if dim == 2 else "cube"}"\ncells = {size}'
    return f"""[mesh]
{shape if isinstance(size, int) else f'file = "{size}"'}
[cost]
target = "{case.target}{"*sin(pi*z)" if dim == 3 else ""}"
alpha = {case.alpha}
beta = {case.beta}
p = {case.p}
[control]
lower = {-case.bound}
upper = {case.bound}
"""
