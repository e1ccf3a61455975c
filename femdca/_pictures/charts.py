"""Line charts: a run's convergence, its penalty, a sweep, and fields on an interval."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from femdca._mesh.vtk_grid import VtkGrid
from femdca._penalties.power import PowerCost
from femdca._penalties.regularised import Huber
from femdca._pictures.subject import Subject

type Curve = Callable[[str], tuple[np.ndarray, np.ndarray]]
_SYMBOLS = {"beta": "β", "p": "p", "gamma": "γ"}
_BEHIND = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.8}
_STAGES = {"relaxation": "relaxation", "rounding": "rounding", "dca": "DCA", "pda": "PDA"}
_STAGES |= {"search": "search", "branching": "branch and bound"}


def side_by_side(figure: Figure, count: int) -> list[Axes]:
    figure.set_size_inches(3.7 * count, 3.2)
    return list(figure.subplots(1, count, squeeze=False)[0])


def convergence(figure: Figure, subject: Subject) -> None:
    costs, errors, zeros = axes = side_by_side(figure, 3)
    history = subject.history
    for stage, label in _STAGES.items():
        if rows := [row for row in history if row.stage == stage]:
            steps = [row.iteration for row in rows]
            costs.plot(steps, [r.cost - subject.cost_at_zero for r in rows], ".-", label=label)
            zeros.plot(steps, [row.zeros for row in rows], ".-")
    if subject.lower_bound is not None:
        floor = subject.lower_bound - subject.cost_at_zero
        costs.axhline(floor, color="0.3", linestyle="--", linewidth=1, label="lower bound")
    measures = {"residual": "residual", "gap": "relaxed gap", "zeta_change": r"$\|\Delta\zeta\|$"}
    for (column, label), marker, colour in zip(
        measures.items(), "os^", ("k", "C2", "C3"), strict=True
    ):
        points = [(row.iteration, getattr(row, column)) for row in history]
        if shown := [(step, value) for step, value in points if value and np.isfinite(value)]:
            errors.semilogy(
                *zip(*shown, strict=True), f"{marker}-", color=colour, markersize=3, label=label
            )
    for axis, title in zip(
        axes, ("Cost, $J(u) - J(0)$", "Stopping criteria", "Zeros"), strict=True
    ):
        axis.set(title=title, xlabel="iteration", xlim=(0, len(history) + 1))
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        if axis.get_legend_handles_labels()[0]:
            axis.legend()
    zeros.yaxis.set_major_locator(MaxNLocator(integer=True))
    if not history:
        errors.text(0.5, 0.5, "no iteration was needed", ha="center", transform=errors.transAxes)


def penalty(figure: Figure, subject: Subject) -> None:
    """The Huber regularisations of |u| and |u|^q, and this problem's cost with its envelope."""
    smoothed, powers, costs = side_by_side(figure, 3)
    given = subject.problem
    p = float(given["p"])
    plain, u = PowerCost(0.0, 1.0, p, -np.inf, np.inf), np.linspace(-0.2, 0.2, 1601)
    smoothed.plot(u, np.abs(u), "k", label="exact")
    powers.plot(u, plain.density(u), "k", label="exact")
    for gamma in (10, 100):
        values = Huber(plain, gamma).density(u)
        outer = np.abs(u) - (1 - plain.q) / gamma
        smoothed.plot(u, np.where(np.abs(u) > 1 / gamma, outer, values**p), label=f"γ = {gamma}")
        powers.plot(u, values, label=f"γ = {gamma}")
    cost = replace(plain, alpha=given["alpha"], beta=subject.beta)
    reach = 2 * float(cost.knee(np.ones(1))[0])
    free = reach if 0 < reach < np.inf else 1.0
    lower, upper = (
        b if isinstance(b, int | float) else None for b in (given["lower"], given["upper"])
    )
    cost = replace(
        cost, lower=-free if lower is None else lower, upper=free if upper is None else upper
    )
    u = np.union1d(np.linspace(cost.lower, cost.upper, 1601), [0.0])
    costs.plot(u, cost.density(u), "k", label="g")
    costs.plot(u, cost.envelope().density(u), "--", color="C1", label="convex envelope")
    titles = "Huber function $h$", f"$h^{{1/p}}$ for p = {p:g}", "Control cost of this problem"
    for axis, title in zip((smoothed, powers, costs), titles, strict=True):
        axis.set(title=title, xlabel="u")
        axis.legend()


def _counts(figure: Figure, rows: Sequence[Any]) -> None:
    """What each further actuator buys."""
    series = {"rms error": "rms_error", "Violation of the limits": "limit_violation"}
    series |= {"Cost": "cost", "Total strength": "control_total"}
    series = {title: key for title, key in series.items() if any(getattr(r, key) for r in rows)}
    if all(row.status != "infeasible" for row in rows):
        series.pop("Violation of the limits", None)
    counts, kept = (
        np.array([r.actuators for r in rows]),
        np.array([r.gap is not None or r.status == "stationary" for r in rows]),
    )
    for axis, (title, key) in zip(
        side_by_side(figure, len(series) or 1), series.items(), strict=False
    ):
        values = np.array([getattr(row, key) for row in rows], dtype=float)
        axis.plot(counts, values, "o-", markersize=4)
        if key == "cost":
            bounds = np.array([row.lower_bound for row in rows], dtype=float)
            axis.plot(counts, bounds, "--", label="lower bound")
        if not kept.all():
            axis.plot(counts[~kept], values[~kept], "kx", markersize=9, label="limits broken")
        if axis.get_legend_handles_labels()[0]:
            axis.legend()
        axis.set(title=title, xlabel="actuators allowed")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))


def sweep(figure: Figure, parameter: str, rows: Sequence[Any]) -> None:
    rows = sorted(rows, key=lambda row: getattr(row, parameter))
    if parameter == "actuators":
        _counts(figure, rows)
        return
    front, supports, costs = side_by_side(figure, 3)
    values = np.array([getattr(row, parameter) for row in rows])
    shares = np.array([100 * row.support for row in rows])
    errors = np.array([row.tracking_error for row in rows])
    symbol = _SYMBOLS[parameter]
    front.plot(shares, errors, "o-", markersize=4)
    front.set(xlabel="support, % of the control region", ylabel=r"$\|y - y_d\|$", title="Trade-off")
    front.margins(0.12)
    labelled = np.array([[np.inf, np.inf]])
    for value, share, error in zip(values, shares, errors, strict=True):
        place = np.array([share / (np.ptp(shares) or 1), error / (np.ptp(errors) or 1)])
        if value == values[-1] or np.abs(labelled - place).max(axis=1).min() > 0.22:
            labelled = np.vstack([labelled, place])
            text = f"{symbol} = {value:.2g}"
            front.annotate(
                text, (share, error), (4, 4), textcoords="offset points", fontsize=8, bbox=_BEHIND
            )
    failed = np.array([row.status == "not_converged" for row in rows])
    if failed.any():
        front.plot(shares[failed], errors[failed], "x", markersize=9, label="not converged")
        front.legend()
    # Zero and infinity have no place on a logarithmic axis.
    spaced = not (np.isfinite(values).all() and values.min() > 0)
    places = np.arange(len(values)) if spaced else values
    supports.plot(places, shares, "o-", markersize=4)
    supports.set(title="Support", ylabel="% of the control region")
    costs.plot(places, [row.cost for row in rows], "o-", markersize=4, label="cost")
    if all(row.lower_bound is not None for row in rows):
        costs.plot(places, np.array([row.lower_bound for row in rows]), "--", label="lower bound")
    costs.set(title="Cost")
    costs.legend()
    for axis in (supports, costs):
        axis.set_xlabel(symbol)
        if spaced:
            axis.set_xticks(places, [f"{value:.3g}" for value in values], rotation=45)
        elif values.max() > 10 * values.min():
            axis.set_xscale("log")


def curve_of(whole: VtkGrid, name: str) -> tuple[np.ndarray, np.ndarray]:
    x = whole.points[:, 0]
    x = x if whole.layout.degrees[name] else x[whole.cells].mean(axis=1)
    order = np.argsort(x)
    return x[order], whole.values[name][order]


def profiles(
    figure: Figure, whole: VtkGrid, subject: Subject, kind: str, charts: int = 0
) -> list[Axes]:
    """On an interval, fields are curves. Give empty axes for so many `charts` after them."""
    names = {"overview": ("control", "state"), "state": ("state",), "error": ("error",)}.get(
        kind, ("control",)
    )
    titles = {"control": subject.control_title, "state": subject.state_title}
    axes, curve = side_by_side(figure, len(names) + charts), partial(curve_of, whole)
    for axis, name in zip(axes, names, strict=False):
        if name == "control":
            _control_profile(axis, curve, subject, logarithmic=kind == "magnitude")
        else:
            _state_profile(axis, curve, subject, as_error=name == "error")
        title = titles.get(name, f"{subject.state_title} − target")
        title += subject.unit("state") * (name != "control")
        axis.set(title=title, xlabel=f"x{subject.unit('length')}")
        if axis.get_legend_handles_labels()[0]:
            axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3, columnspacing=1)
    return axes[len(names) :]


def _control_profile(axis: Axes, curve: Curve, subject: Subject, *, logarithmic: bool) -> None:
    (x, values), rows = curve("control"), subject.actuators
    if subject.is_counted:
        axis.plot(x, np.zeros_like(x), color="0.6")
        for row in rows:
            axis.plot([row.x, row.x], [0, row.strength], "o-", color="C0", markevery=[1])
    else:
        axis.plot(x, np.abs(values) if logarithmic else values, label="control")
        shading: dict[str, Any] = {"alpha": 0.12, "lw": 0, "transform": axis.get_xaxis_transform()}
        axis.fill_between(x, 0, 1, where=(values != 0).tolist(), label="support", **shading)
        if not logarithmic and (active := curve("active")[1]).any():
            axis.plot(x, np.where(np.abs(active) > 0.999, values, np.nan), lw=3, label="bound")
    if logarithmic and values.any():
        axis.set_yscale("log")
    for number, row in enumerate(rows[:12], 1):
        axis.text(
            row.x,
            0.04,
            str(number),
            ha="center",
            transform=axis.get_xaxis_transform(),
            bbox=_BEHIND,
        )


def _state_profile(axis: Axes, curve: Curve, subject: Subject, *, as_error: bool) -> None:
    (x, state), target = curve("state"), curve("target")[1]
    if subject.has_target or not as_error:
        axis.plot(x, state - target * as_error, label=None if as_error else "state")
    if subject.has_target and not as_error:
        axis.plot(x, target, "--", label="target")
    if rows := [row for row in subject.sensors if row.t is None]:
        values = [row.error if as_error else row.reading for row in rows]
        axis.plot([row.x for row in rows], values, "k^", markersize=4, label="sensor")
    if "limit_margin" in subject.functions and not as_error:
        margin = curve("limit_margin")[1]
        name, near = (
            ("limit broken", 0.0) if subject.broken_by else ("limit met", 1e-3 * np.ptp(state))
        )
        if (met := margin <= near).any():
            axis.plot(x[met], state[met], ".", color="#ff2fb0", label=name)
