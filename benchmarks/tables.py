"""Reads a table and evaluates it: `tables.py FILE numpy|femdca`, or writes one: `FILE KIND N DIM`.

Prints the seconds and the megabytes beyond those of starting Python and importing.
"""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np

import femdca


def write(path, kind, rows, dim):
    line = np.linspace(0, 1, round(rows ** (1 / dim)))
    if kind == "grid":
        points = np.stack(np.meshgrid(*[line] * dim), -1).reshape(-1, dim)
    else:
        points = np.random.default_rng(0).random((rows, dim))
    header = ",".join("xyz"[:dim]) + ",T"
    np.savetxt(path, np.c_[points, np.sin(3 * points.sum(1))], "%.7g", ",", "\n", header, "", "")


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def read(path, program):
    with Path(path).open() as file:
        dim = file.readline().count(",")
    x = np.random.default_rng(1).uniform(0.1, 0.9, (3, 10_000)) * (np.arange(3) < dim)[:, None]
    before, started = megabytes(), time.perf_counter()
    if program == "numpy":
        np.loadtxt(path, delimiter=",", skiprows=1)
    else:
        assert np.abs(femdca.read_field(path)(x) - np.sin(3 * x.sum(0))).max() < 0.05
    print(json.dumps([time.perf_counter() - started, megabytes() - before]))


if len(sys.argv) == 3:
    read(*sys.argv[1:])
else:
    write(*sys.argv[1:3], *map(int, sys.argv[3:]))
