"""One small problem for each way through the engine."""

from functools import cache

from problems import box

import femdca

_HILL = {"target": "exp(-20*((x-0.3)^2 + (y-0.35)^2)) + 0.5*x*(1-y)"}
_FIELD = {"alpha": 1e-4, "beta": 2e-3}
_COUNT = {"alpha": 1e-4, "actuators": femdca.Actuators(count=2, lower=0)}
_SITES = [[x, y] for x in (0.2, 0.5, 0.8) for y in (0.3, 0.7)]
_LISTED = _COUNT | {"actuators": femdca.Actuators(count=2, lower=0, candidates=_SITES)}
_LIMITS = {
    "limits": femdca.Limits(
        lower=0.1, upper=0.45, region="x > 0.3 and x < 0.7 and y < 0.7 and y > 0.3"
    )
}
_TIME = {"time": femdca.Time(end=1, steps=3)}
_CURVED = {"equation": femdca.Equation(nonlinear="10 * state^3")}
_CASES = {"cases": {"A": {}, "B": {"equation": {"diffusion": 2, "source": "x"}}}}
_MINIMAX = {
    "quantities": {
        "Miss": {
            "of": "error",
            "over": "x > 0.1 and x < 0.9 and y > 0.1 and y < 0.9",
            "take": "absmax",
        }
    },
    "minimize": "Miss",
}
ROUTES = {
    "field": _FIELD,
    "gradient": _FIELD | {"gradient": 1e-6},
    "limits": _FIELD | _LIMITS,
    "nonlinear": _FIELD | _CURVED,
    "nonlinear limits": _FIELD | _CURVED | _LIMITS,
    "time": _FIELD | _TIME,
    "constant": _FIELD | _TIME | {"timing": "constant"},
    "time limits": _FIELD | _TIME | {"limits": femdca.Limits(upper=0.45)},
    "nonlinear time": _FIELD | _TIME | _CURVED,
    "count": _COUNT,
    "count limits": _COUNT | _LIMITS,
    "nonlinear count": _LISTED | _CURVED,
    "schedule": _COUNT | _TIME,
    "schedule limits": _LISTED | _TIME | {"limits": femdca.Limits(upper=0.45)},
    "nonlinear schedule": _LISTED | _TIME | _CURVED,
    "cases": _FIELD | _CASES,
    "objective": _FIELD | _MINIMAX | {"lower": 0, "upper": 30},
    "count cases": _LISTED | _CASES,
    "count objective": _MINIMAX | {"actuators": femdca.Actuators(count=2, lower=0, upper=9)},
}


@cache
def on_route(name):
    return femdca.Problem(box(6), **_HILL | ROUTES[name])


class Looks:
    """A `stop` that says yes from its nth call on."""

    def __init__(self, nth=float("inf"), seen=lambda: None):
        self.nth, self.seen, self.log = nth, seen, []

    def __call__(self):
        self.log.append(self.seen())
        return len(self.log) >= self.nth
