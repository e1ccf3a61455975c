"""Finds the β whose control covers a given share of the control region."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from femdca._results.result import Result

_CLOSE_ENOUGH = 0.005  # relative to the share that was asked for
_MAX_SOLVES = 40
_SMALLEST_BETA = 1e-9  # relative to beta_max


def find_beta(solve: Callable[[float], Result], share: float, beta_max: float) -> Result:
    """Bracket the share in log β, then close in by regula falsi; keep the nearest result."""
    best = solve(beta_max)
    seconds, solves, steps = best.seconds, best.pde_solves, best.newton_iterations
    # Pairs of log(β/beta_max) and how much more than `share` is covered.
    sparse, dense = (0.0, _covered(best) - share), None
    if sparse[1] > 0:
        # A local method may keep a support above beta_max.
        sparse, dense = (math.log(1e3), -share), sparse
    found = best
    for _ in range(_MAX_SOLVES):
        if _is_close(best, share) or found.status == "not_converged" or beta_max == 0:
            break
        if dense is None:
            position = sparse[0] - max(1.0, -sparse[0])
            if position < 2 * math.log(_SMALLEST_BETA):
                break
        elif sparse[0] - dense[0] < 1e-5:
            break
        else:
            weight = min(max(dense[1] / (dense[1] - sparse[1]), 0.1), 0.9)
            position = dense[0] + weight * (sparse[0] - dense[0])
        found = solve(beta_max * math.exp(position))
        seconds, solves = seconds + found.seconds, solves + found.pde_solves
        steps += found.newton_iterations
        miss = _covered(found) - share
        sparse, dense = (sparse, (position, miss)) if miss > 0 else ((position, miss), dense)
        if abs(miss) < abs(_covered(best) - share):
            best = found
    note = f"beta = {best.beta:.6g} covers {_covered(best):.2%} of the control region"
    if found.status == "not_converged":
        best = replace(best, status=found.status, message=found.message)
        note += f"; the search for {share:.2%} ended early"
    elif not _is_close(best, share):
        why = "no beta covers more" if dense is None else "the support jumps past it as beta varies"
        note += f", which is as near as one can come to {share:.2%}: {why}"
    notes = (*best.notes, note + ".")
    problem = best.problem | {"support": share}
    counts: dict[str, Any] = {"seconds": seconds, "pde_solves": solves, "newton_iterations": steps}
    return replace(best, notes=notes, problem=problem, **counts)


def _covered(result: Result) -> float:
    return result.support_measure / result.control_measure


def _is_close(result: Result, share: float) -> bool:
    return abs(_covered(result) - share) <= _CLOSE_ENOUGH * share
