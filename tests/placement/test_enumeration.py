"""Seeded small counts against enumeration: the bound is never above the optimum, and meets it."""

import itertools

import numpy as np
import pytest
from dense import SIDES, Square
from problems import box
from scipy.optimize import linprog, minimize

import femdca

SQUARE = Square(6)
SEEDS = [*range(30), 42, 52, 141]  # the last three: doing nothing is best; a tiny concave strength


def _case(seed):
    random = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    lower, upper = one_of((0, None), (None, None), (-0.7, 1.5), (0, 1.0), (-2.0, None))
    return {
        "points": random.uniform(0.05, 0.95, (one_of(5, 7), 2)),
        "slopes": random.normal(size=3) * 0.3 + [0.4, 0, 0],
        "has_target": random.random() < 0.8,
        "count": one_of(1, 2, 3),
        "spacing": one_of(0, 0, 0.35),
        "lower": lower,
        "upper": upper,
        "alpha": one_of(0, 0, 0.01),
        "beta": one_of(0, 0.004, 0.01),
        "p": one_of(1, 2, np.inf),
        "ceiling": one_of(None, None, 0.3),
        "floor": one_of(None, 0.1, 0.2),
        "total": one_of(None, None, None, 1.0, (-np.inf, 0.8)),
    }


def _problem(case):
    a, b, c = map(float, case["slopes"])
    limits = None
    if case["ceiling"] or case["floor"]:
        lower = case["floor"] and f"where(abs(x - 0.5) < 0.2 and y < 0.7, {case['floor']}, -inf)"
        limits = femdca.Limits(lower=lower, upper=case["ceiling"])
    wanted = {key: case[key] for key in ("count", "spacing", "lower", "upper")}
    return femdca.Problem(
        box(SQUARE.cells),
        target=f"{a} + {b}*x + {c}*y" if case["has_target"] or not limits else None,
        equation=femdca.Equation(boundary=SIDES),
        actuators=femdca.Actuators(candidates=case["points"], **wanted),
        limits=limits,
        **{key: case[key] for key in ("alpha", "beta", "p", "total")},
    )


def _enumerated(case):
    """The least cost, and the least violation, over all places and signs."""
    x, y = SQUARE.x.T
    effects, target = (
        SQUARE.states(SQUARE.basis(case["points"])),
        case["slopes"] @ [1 + 0 * x, x, y],
    )
    fitted = case["has_target"] or not (case["ceiling"] or case["floor"])
    rows, limits = np.empty((0, effects.shape[1])), []
    if case["ceiling"]:
        rows, limits = effects, [case["ceiling"]] * len(x)
    if case["floor"]:
        warmed = effects[(abs(x - 0.5) < 0.2) & (y < 0.7)]
        rows, limits = np.vstack([rows, -warmed]), limits + [-case["floor"]] * len(warmed)
    least, most = np.clip(np.broadcast_to(case["total"] or (-np.inf, np.inf), 2), -1e3, 1e3)
    yields = np.append(np.ones(len(limits)), [0, 0])
    rows = np.vstack([rows, np.ones(rows.shape[1]), -np.ones(rows.shape[1])])
    limits = np.append(limits, [most, -least])
    caps = {1: case["upper"], -1: case["lower"] and -case["lower"]}

    def cost(places, c):
        error = effects[:, places] @ c - target
        penalty = case["alpha"] / 2 * c @ c + case["beta"] * np.sum(np.abs(c) ** (1 / case["p"]))
        return fitted * error @ SQUARE.mass @ error / 2 + penalty

    best = cost([], np.empty(0)) if limits.min() >= 0 else np.inf
    violation = max(-limits.min(), 0) if limits[-2:].min() >= 0 else np.inf
    for size in range(1, case["count"] + 1):
        for places in map(list, itertools.combinations(range(len(case["points"])), size)):
            pairs = itertools.combinations(case["points"][places], 2)
            if any(np.linalg.norm(p - q) < case["spacing"] for p, q in pairs):
                continue
            for signs in itertools.product([s for s in caps if caps[s] != 0], repeat=size):
                signs, bounds = np.array(signs), [(0, caps[s]) for s in signs]
                matrix = rows[:, places] * signs
                nearest = linprog(
                    [0] * size + [1],
                    np.column_stack([matrix, -yields]),
                    limits,
                    bounds=[*bounds, (0, None)],
                )
                violation = min(violation, nearest.fun if nearest.success else np.inf)
                if not nearest.success or nearest.fun > 1e-9:
                    continue
                kept = {
                    "type": "ineq",
                    "fun": lambda s, m=matrix: limits - m @ s,
                    "jac": lambda s, m=matrix: -m,
                }
                # A concave cost has a local minimum near each corner.
                aims = np.eye(size) + 1e-3 if case["p"] == 2 else []
                corners = [linprog(aim, matrix, limits, bounds=bounds).x for aim in aims]
                for start in (nearest.x[:-1], np.full(size, 0.9), *corners):
                    sizes = minimize(
                        lambda s, places=places, signs=signs: 100 * cost(places, signs * s),
                        start,
                        method="SLSQP",
                        bounds=bounds,
                        constraints=kept,
                        options={"ftol": 1e-11},
                    ).x
                    if (matrix @ sizes - limits).max() < 1e-9:
                        best = min(best, cost(places, signs * sizes))
    return best, violation


@pytest.mark.parametrize("seed", SEEDS)
def test_against_enumeration(seed):
    case = _case(seed)
    (optimum, violation), result = _enumerated(case), femdca.solve(_problem(case))
    rows = result.actuators
    assert len(rows) <= case["count"]
    for first, second in itertools.combinations(rows, 2):
        assert np.hypot(first.x - second.x, first.y - second.y) >= case["spacing"]
    for row in rows:
        assert case["lower"] is None or row.strength >= case["lower"]
        assert case["upper"] is None or row.strength <= case["upper"]
    if violation > 1e-4:
        assert (result.status, result.lower_bound) == ("infeasible", None)
        assert result.limit_violation == pytest.approx(violation, rel=2e-3)
        return
    assert result.status == "optimal"
    assert 0 <= result.lower_bound <= optimum + 1e-9
    assert result.cost == pytest.approx(optimum, abs=2e-5 * max(result.cost_at_zero, optimum))
    assert (result.limit_violation or 0) < 1e-5
