"""Seeded briefs on a small plate, and their optima from P1 matrices in NumPy, and Clarabel.

The plate is held on the left, loses heat on the right and is insulated elsewhere. Its conductivity
differs between two halves. Nothing here calls femdca; `stated` only spells the brief for it.
"""

import itertools
from dataclasses import dataclass, field

import clarabel
import numpy as np
from scipy.sparse import csc_matrix

CELLS, END, STEPS = 4, 0.6, 3
SITES = [[0.5, 0.25], [0.75, 0.75], [0.25, 0.5], [1.0, 0.5], [0.5, 1.0]]
POINTS, OTHERS = [[0.6, 0.3], [0.9, 0.8]], [[0.3, 0.9], [0.4, 0.1]]
DIRECTION = np.array([0.6, 0.8])
KINDS = [
    *((of, "region", take) for of in ("state", "change", "error") for take in ("max", "min")),
    *(("state", "region", take) for take in (None, "spread", "absmax", "mean", "integral", "rms")),
    *(("error", "region", take) for take in ("absmax", "rms")),
    *(("state", "points", take) for take in (None, "mean", "integral", "spread", "rms")),
    *(("state", "minus", take) for take in (None, "absmax")),
    *(("state", "edge", take) for take in ("max", "mean")),
    *(("gradient", "region", take) for take in (None, "min", "absmax", "mean", "spread")),
    *(("length", "region", take) for take in (None, "max", "mean", "rms")),
    *(("flux", "inner", take) for take in (None, "max", "integral")),
    *(("flux", side, "integral") for side in ("left", "edge")),
    *(("control", "region", take) for take in ("integral", "max")),
]

X = np.array([[i, j] for j in range(CELLS + 1) for i in range(CELLS + 1)]) / CELLS
_CORNERS = [j * (CELLS + 1) + i for j in range(CELLS) for i in range(CELLS)]
TRIANGLES = np.array([[c, c + step, c + CELLS + 2] for c in _CORNERS for step in (1, CELLS + 1)])
SLOPES = np.linalg.inv(np.concatenate([np.ones((len(TRIANGLES), 3, 1)), X[TRIANGLES]], axis=2))
AREA, NODES = 0.5 / CELLS**2, np.eye(len(X))
IS_RIGHT = X[TRIANGLES].mean(axis=1)[:, 0] > 0.5
LEFT, EDGE = X[:, 0] == 0, np.flatnonzero(X[:, 0] == 1)
GRADIENTS = np.einsum("cgk,ckn->cgn", SLOPES[:, 1:], NODES[TRIANGLES])
TARGET = 1 + X[:, 0] - X[:, 1]


def _mass(cells, measure):
    local = measure * (1 + np.eye(n := cells.shape[1])) / (n * (n + 1))
    return np.einsum("cin,ij,cjm->nm", NODES[cells], local, NODES[cells])


MASS, RIGHT_MASS = _mass(TRIANGLES, AREA), _mass(TRIANGLES[IS_RIGHT], AREA)
EDGE_MASS = _mass(np.column_stack([EDGE[:-1], EDGE[1:]]), 1 / CELLS)


def _at(points):
    weights = np.einsum("pk,ckn->pcn", np.column_stack([np.ones(len(points)), points]), SLOPES)
    cells = weights.min(axis=2).argmax(axis=1)
    return np.array([weights[p, c] @ NODES[TRIANGLES[c]] for p, c in enumerate(cells)])


@dataclass
class Brief:
    quantities: dict  # by name: a kind, and its limits
    aim: tuple | None  # a name, and 1 to minimise or −1
    cases: list = field(default_factory=lambda: [{"weight": 1, "k": 2.0, "heat": 1.0, "air": 0.5}])
    count: int | None = None  # None for a field
    lower: float = 0.0
    upper: float = 3.0
    alpha: float = 0.0
    fit: float = 0.0  # the target's weight
    total: float | None = None  # at most
    theta: float | None = None  # None where it is steady
    constant: bool = False
    shared: str = "places"
    over_cases: str = "mean"

    def __post_init__(self):
        loads = _at(np.array(SITES)).T if self.count else MASS
        self.weights = loads.sum(axis=0)
        self.slots = STEPS if self.theta and not self.constant else 1
        self.duration = END / self.slots if self.theta else 1.0
        blocks = len(self.cases) if self.shared == "places" else 1
        self.shape = blocks, self.slots, len(self.weights)
        self.shares = np.array([case["weight"] for case in self.cases], dtype=float)
        self.shares /= self.shares.sum()
        # Affine maps have a column for each unknown, and a last one for the constant.
        self.one = np.eye(np.prod(self.shape) + 1)[-1]
        units = np.eye(len(self.one))[:-1].reshape(*self.shape, -1)
        self.controls = [units[i % blocks] for i in range(len(self.cases))]
        self.runs = [
            self._run(case, u, loads) for case, u in zip(self.cases, self.controls, strict=True)
        ]

    def _run(self, case, u, loads):
        """For each step that counts: the state, the control, and the flow out of both sides."""
        k = np.where(IS_RIGHT, case["k"], 1.0)
        matrix = (
            AREA * np.einsum("c,cgn,cgm->nm", k, GRADIENTS, GRADIENTS) + 0.5 * MASS + 3 * EDGE_MASS
        )
        given = np.outer((case["heat"] * MASS + 3 * case["air"] * EDGE_MASS).sum(axis=1), self.one)
        theta, storage = self.theta or 1.0, MASS * (STEPS / END if self.theta else 0)
        y, steps = np.outer(np.where(LEFT, 0.2, 0.0), self.one), []
        self.first = y
        for step in range(STEPS if self.theta else 1):
            before, slot = y, u[step % self.slots]
            left, right = (
                storage + theta * matrix,
                given + loads @ slot + (storage - (1 - theta) * matrix) @ y,
            )
            y = np.linalg.solve(
                np.where(LEFT[:, None], NODES, left), np.where(LEFT[:, None], 0.2 * self.one, right)
            )
            mean = theta * y + (1 - theta) * before - case["air"] * self.one
            flows = {
                "left": (right - left @ y)[LEFT].sum(axis=0),
                "edge": 3 * (EDGE_MASS @ mean).sum(axis=0),
            }
            steps.append((y, slot, flows, k))
        return steps

    def sampled(self, kind, step):
        """Affine values by place and component, their weights, and the matrix of their square."""
        (of, over, _), (y, u, flows, k) = kind, step
        y = {
            "change": y - np.outer(y[:, -1], self.one),
            "error": y - np.outer(TARGET, self.one),
        }.get(of, y)
        if of == "control":
            weights = 1.0 * (np.array(SITES)[:, 0] >= 0.5) if self.count else RIGHT_MASS.sum(axis=0)
            return u[weights > 0, None], weights[weights > 0], None
        if of == "flux" and over != "inner":
            return flows[over][None, None], np.ones(1), None
        if of == "flux":
            beside = IS_RIGHT & ((X[TRIANGLES, 0] == 0.5).sum(axis=1) == 2)
            return (
                (k[beside, None] * GRADIENTS[beside, 0] @ y)[:, None],
                np.full(CELLS, 1 / CELLS),
                None,
            )
        if of in ("gradient", "length"):
            slopes = GRADIENTS[IS_RIGHT] @ y
            slopes = (
                slopes if of == "length" else np.einsum("g,cgu->cu", DIRECTION, slopes)[:, None]
            )
            return slopes, np.full(len(slopes), AREA), None
        if over in ("points", "minus"):
            rows = _at(np.array(POINTS)) - (over == "minus") * _at(np.array(OTHERS))
            return (rows @ y)[:, None], np.ones(len(POINTS)), None
        mass = RIGHT_MASS if over == "region" else EDGE_MASS
        on = mass.sum(axis=0) > 0
        return y[on, None], mass.sum(axis=0)[on], mass[np.ix_(on, on)]

    def pieces(self, kind, step, sign):
        """sign × the quantity is the largest of some affine rows, or of some sums of lengths."""
        (values, weights, square), take = self.sampled(kind, step), kind[2]
        shares = weights / (1 if take == "integral" else weights.sum())
        if take == "rms":
            root = np.linalg.cholesky(np.diag(shares) if square is None else square / weights.sum())
            return [[np.einsum("pq,pgu->qgu", root, values).reshape(-1, len(self.one))]]
        if kind[0] == "length":
            return (
                [list(shares[:, None, None] * values)] if take == "mean" else [[v] for v in values]
            )
        rows = values[:, 0]
        if take == "spread":
            return (rows[:, None] - rows).reshape(-1, len(self.one))
        return {
            "absmax": np.vstack([rows, -rows]),
            "mean": sign * shares[None] @ rows,
            "integral": sign * shares[None] @ rows,
        }.get(take, sign * rows)

    def worst(self, kind, case, sign, u, steps=slice(None)):
        """sign × the largest of sign × the quantity, over the places and steps."""
        x, pieces = (
            np.append(u, 1),
            [self.pieces(kind, step, sign) for step in self.runs[case][steps]],
        )
        sums = [
            np.linalg.norm(np.array(it) @ x, axis=2).sum(axis=1) if isinstance(it, list) else it @ x
            for it in pieces
        ]
        return sign * np.max(sums)

    def optimum(self):
        """The least cost; None if no design keeps the limits."""
        places, aim = range(self.shape[2]), self.aim and self.aim[0]
        sizes = range(self.count + 1) if aim == "count" else [self.count or len(places)]
        found = [
            (self._on(list(on)), len(on)) for n in sizes for on in itertools.combinations(places, n)
        ]
        return min(
            (cost + size * (aim == "count") for cost, size in found if cost is not None),
            default=None,
        )

    def _on(self, places):
        """The unknowns are the control, a 1, its sizes, a peak for each group, and some lengths."""
        size, groups = len(self.one) - 1, len(self.cases) if self.over_cases == "mean" else 1
        is_on, unknowns = (
            np.resize(np.isin(np.arange(self.shape[2]), places), size),
            np.eye(2 * size + 300),
        )
        one, u, sizes, free = (
            unknowns[size],
            unknowns[:size],
            unknowns[size + 1 : 2 * size + 1],
            iter(unknowns[2 * size + 1 :]),
        )
        peaks, affine = [next(free) for _ in range(groups)], unknowns[: size + 1]
        zeros, cones = [one, *u[~is_on]], []
        rooms = [sizes - u, sizes + u, self.upper * one - u, u - self.lower * one, 4 * one - sizes]

        def at_most(piece, room):
            if not isinstance(piece, list):
                rooms.append(room - piece @ affine)
            for vectors in piece if isinstance(piece, list) else ():
                lengths = [next(free) for _ in vectors] if len(vectors) > 1 else [room]
                cones.extend(
                    np.vstack([r, v @ affine]) for r, v in zip(lengths, vectors, strict=True)
                )
                rooms.extend([room - sum(lengths)] * (len(vectors) > 1))

        name, sense = self.aim or (None, 1)
        for case, (run, own) in enumerate(zip(self.runs, self.controls, strict=True)):
            amount, peak = (
                self.duration * np.einsum("p,spu->u", self.weights, own),
                peaks[case % groups],
            )
            if self.total is not None:
                at_most(amount[None], self.total * one)
            if name == "strength":
                rooms.append(peak - (amount[:-1] @ sizes if sense > 0 else -amount @ affine))
            for (title, (kind, limits)), step in itertools.product(self.quantities.items(), run):
                for sign, end in limits.items():
                    at_most(self.pieces(kind, step, sign), sign * end * one)
                if title == name:
                    at_most(self.pieces(kind, step, sense), peak)
        slope = (self.shares if groups > 1 else np.ones(1)) @ peaks * (name not in (None, "count"))
        parts = [np.vstack(zeros), np.vstack(rooms), *cones]
        rows = np.vstack(parts)
        kinds = [
            clarabel.ZeroConeT,
            clarabel.NonnegativeConeT,
            *[clarabel.SecondOrderConeT] * len(cones),
        ]
        settings, used = clarabel.DefaultSettings(), rows.any(axis=0)
        settings.verbose = False
        square = csc_matrix(np.triu((affine.T @ self._square() @ affine)[np.ix_(used, used)]))
        cones = [kind(len(part)) for kind, part in zip(kinds, parts, strict=True)]
        found = clarabel.DefaultSolver(
            square,
            slope[used],
            csc_matrix(-rows[:, used]),
            -np.eye(len(rows), 1)[:, 0],
            cones,
            settings,
        ).solve()
        assert "Solved" in str(found.status) or "PrimalInfeasible" in str(found.status)
        return found.obj_val if "Solved" in str(found.status) else None

    def _square(self):
        """Of the fit and of α's term, in the mean over the cases."""
        square = np.zeros((len(self.one),) * 2)
        for share, run, u in zip(self.shares, self.runs, self.controls, strict=True):
            square += (
                share * self.alpha * self.duration * np.einsum("p,spu,spv->uv", self.weights, u, u)
            )
            states = [self.first, *(step[0] for step in run)]
            times = (
                np.convolve(np.full(STEPS, END / STEPS), [1 - self.theta, self.theta])
                if self.theta
                else [0, 1]
            )
            for time, y in zip(times, states, strict=True):
                error = y - np.outer(TARGET, self.one)
                square += share * self.fit * time * error.T @ MASS @ error
        return square


def sides_of(kind):
    """Those on which it is convex: 1 for an upper limit, and −1 for a lower one."""
    if kind[0] == "length" or kind[2] in ("max", "spread", "absmax", "rms"):
        return [1]
    return [-1] if kind[2] == "min" else [1, -1]


def drawn(seed, kind=None, **fixed):
    """Its limits are those that a random design just keeps, so that most briefs can be met."""
    random = np.random.default_rng(seed)

    def one_of(choices):
        return choices[random.integers(len(choices))]

    cases = [
        {
            "weight": one_of([1, 1, 3]),
            "k": one_of([2.0, 0.5]),
            "heat": random.uniform(-2, 2),
            "air": random.uniform(0, 1),
        }
        for _ in range(one_of([1, 2, 2, 3]))
    ]
    given = {
        "cases": cases,
        "count": one_of([None, 2, 2, 3]),
        "lower": one_of([0.0, -3.0]),
        "theta": one_of([None, None, 1.0, 0.5]),
    }
    given |= {
        "constant": one_of([False, False, True]),
        "alpha": one_of([0.0, 0.0, 0.05]),
        "fit": one_of([0.0, 0.0, 0.0, 1.0]),
    }
    given |= {
        "shared": one_of(["places", "strengths"]),
        "over_cases": one_of(["mean", "worst"]),
        "total": one_of([None, None, 1.0]),
    }
    brief = Brief({}, None, **given | fixed)
    brief.fit *= brief.over_cases == "mean"
    u = random.uniform(brief.lower, brief.upper, brief.shape) / 2
    if brief.count:
        u *= np.isin(np.arange(len(SITES)), random.choice(len(SITES), brief.count, replace=False))
    if brief.total is not None:
        brief.total = float(brief.duration * (u @ brief.weights).sum(axis=1).max() + 0.1)
    for name, own in (("A", kind or one_of(KINDS)), ("B", one_of(KINDS))):
        sign = one_of(sides_of(own))
        values = [sign * brief.worst(own, case, sign, u) for case in range(len(brief.cases))]
        brief.quantities[name] = own, {sign: float(sign * (max(values) + 1e-3))}
    aims = ["A", "A", "C", "strength", *["count"] * bool(brief.count), *[None] * bool(brief.fit)]
    if (name := one_of(aims)) == "A" and brief.quantities["A"][0][2] is not None:
        brief.aim = name, next(iter(brief.quantities["A"][1]))
        brief.quantities["A"] = brief.quantities["A"][0], {}
    elif name in ("A", "C"):
        own = one_of([each for each in KINDS if each[2] is not None])
        brief.quantities["C"], brief.aim = (own, {}), ("C", one_of(sides_of(own)))
    else:
        brief.aim = name and (
            name,
            -1 if name == "strength" and not brief.lower and seed % 2 else 1,
        )
    if name == "strength" and brief.lower and not brief.count:
        brief.over_cases = "mean"  # the worst is refused for a field of both signs
    return brief


def stated(brief):
    """The keywords of a `Problem`, but for the objects that hold them."""
    places = {
        "region": "x > 0.5",
        "points": POINTS,
        "minus": POINTS,
        "edge": "right",
        "left": "left",
        "inner": "x < 0.6 and abs(y - 0.5) < 0.49",
    }
    quantities = {}
    for name, ((of, over, take), limits) in brief.quantities.items():
        quantities[name] = {
            "of": {"length": "gradient"}.get(of, of),
            "over": places[over],
            "take": take,
        }
        quantities[name] |= {
            "at_most" if sign > 0 else "at_least": end for sign, end in limits.items()
        }
        quantities[name] |= {"gradient": {"direction": [3, 4]}}.get(of, {})
        quantities[name] |= {"minus": {"minus": OTHERS}, "inner": {"out_of": "x > 0.5"}}.get(
            over, {}
        )
    cases = {
        f"case {i}": {
            "weight": it["weight"],
            "parameters": {k: it[k] for k in ("k", "heat", "air")},
        }
        for i, it in enumerate(brief.cases)
    }
    boundary = {"left": {"dirichlet": 0.2}, "right": {"robin": 3, "ambient": "air"}}
    given = {
        "quantities": quantities,
        "parameters": cases["case 0"]["parameters"],
        "alpha": brief.alpha,
        "target": "1 + x - y",
    }
    given["equation"] = {
        "diffusion": {"x > 0.5": "k", "default": 1},
        "reaction": 0.5,
        "source": "heat",
        "boundary": boundary,
    }
    given |= {
        "weight": brief.fit or None,
        "total": None if brief.total is None else [-np.inf, brief.total],
    }
    given |= (
        {"minimize" if brief.aim[1] > 0 else "maximize": brief.aim[0]} if brief.aim else {"beta": 0}
    )
    if len(cases) > 1:
        given |= {"cases": cases, "shared": brief.shared, "over_cases": brief.over_cases}
    if brief.theta:
        scheme = "backward-euler" if brief.theta == 1 else "crank-nicolson"
        given |= {
            "time": {"end": END, "steps": STEPS, "scheme": scheme},
            "timing": "constant" if brief.constant else "scheduled",
        }
    bounds = {"lower": brief.lower, "upper": brief.upper}
    return given | (
        {"actuators": bounds | {"count": brief.count, "candidates": SITES}}
        if brief.count
        else bounds
    )
