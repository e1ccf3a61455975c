"""Prints a peer's true cost, gap and zeros as JSON: `certify_peer.py NAME CELLS CONTROL.npy`."""

import json
import sys

from mpi4py import MPI

import numpy as np
from cases import CASES
from dolfinx.mesh import create_unit_square
from scipy.interpolate import NearestNDInterpolator

import femdca

case, cells, table = CASES[sys.argv[1]], int(sys.argv[2]), np.load(sys.argv[3])
problem = femdca.Problem(
    create_unit_square(MPI.COMM_WORLD, cells, cells),
    target=case.target,
    alpha=case.alpha,
    beta=case.beta,
    p=case.p,
    lower=-case.bound,
    upper=case.bound,
)
control = NearestNDInterpolator(table[:, :3], table[:, 3])
certificate = femdca.certify(problem, lambda x: control(x.T))
print(json.dumps(vars(certificate) | {"zero_count": int(np.sum(table[:, 3] == 0))}))
