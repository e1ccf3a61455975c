"""Times whole processes side by side and prints Markdown tables: `run.py [SECTION ...]`."""

import argparse
import json
import math
import os
import re
import statistics
import subprocess
import tempfile
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from cases import problem_file
from measure import ONE_THREAD, REPEATS, heading, once, output, python, row, side_by_side

HERE = Path(__file__).parent.resolve()
DEMOS = HERE.parent / "demos"
GRID = HERE.parent / "tests/data/problems/grid-5.toml"
TAO_METHODS = ("blmvm", "bqnls", "bncg", "tron", "bnls", "bntr")


def femdca(name, size, dim, *more, ranks=1, command="solve"):
    path = Path(f"{name}-{Path(str(size)).stem}-{dim}.toml")
    path.write_text(problem_file(name, size, dim))
    return python("-m", "femdca", command, path, "--no-plot", "--out", "out", *more, ranks=ranks)


def yardstick(name, size, dim, ranks=1):
    return python(HERE / "yardstick.py", name, size, dim, ranks=ranks)


def warm(name, dim):
    """Fill the form cache."""
    once(yardstick(name, 8, dim))
    once(femdca(name, 8, dim))


def summary():
    return json.loads(Path("out/summary.json").read_text())


def label(size, dim):
    return f"{size}{'²' if dim == 2 else '³'}" if isinstance(size, int) else f"L-shape, {dim}D"


def yardstick_heading():
    heading(
        "Problem", "Mesh", "Unknowns", "Yardstick", "femdca", "Time", "Memory", "PDE solves", "Gap"
    )


def yardstick_row(problem, mesh, *commands):
    plain, ours = side_by_side(*commands)
    found = summary()
    row(
        problem,
        mesh,
        f"{found['control_dofs']:,}",
        *(f"{usage.seconds:.1f} s, {usage.megabytes:.0f} MB" for usage in (plain, ours)),
        f"{ours.seconds / plain.seconds:.2f} ×",
        f"{ours.megabytes / plain.megabytes:.2f} ×",
        found["pde_solves"],
        f"{found['gap']:.0e}",
    )
    return ours


def against_yardstick(cases):
    yardstick_heading()
    for name, size, dim in cases:
        warm(name, dim)
        commands = yardstick(name, size, dim), femdca(name, size, dim)
        yardstick_row(f"`{name}`", label(size, dim), *commands)


def structured():
    easy = [(name, *mesh) for name in ("ridges", "waves") for mesh in ((1024, 2), (64, 3))]
    hard = [(name, 512, 2) for name in ("stadler-alpha0", "stadler-stiff")]
    against_yardstick([*easy, ("stadler", 512, 2), ("stadler", 64, 3), *hard])


def unstructured():
    for dim in (2, 3):
        once(python(HERE / "unstructured.py", dim, f"lshape{dim}.xdmf"))
    names = ("waves", "stadler")
    against_yardstick([(name, f"lshape{dim}.xdmf", dim) for dim in (2, 3) for name in names])


def demo(name, levels):
    """The yardstick and femdca on a demo's refined mesh, which comes with no hierarchy."""
    text, mesh = (DEMOS / f"{name}.toml").read_text(), f"{name}-{levels}.xdmf"
    source = DEMOS / re.search(r'file = "(.*msh)"', text)[1]
    for group, number in output(python(HERE / "refined.py", source, levels, mesh)).items():
        text = re.sub(rf"\b{group}\b", str(number), text)
    text = re.sub(r'file = ".*msh"\nrefine = 1', f'file = "{mesh}"', text)
    Path(f"{name}-{levels}.toml").write_text(
        text.replace('"pollution.csv', f'"{DEMOS}/pollution.csv')
    )
    return python(HERE / "yardstick_demo.py", name, mesh), solve(f"{name}-{levels}.toml")


def demos():
    yardstick_heading()
    used = {}
    for name, sizes in (("heaters", (2, 3, 4)), ("pollution", (3,)), ("cooling", (2, 3))):
        for command in demo(name, 0):
            once(command)
        for levels in sizes:
            ours = yardstick_row(f"`{name}`", f"refined {levels} times", *demo(name, levels))
            used[name, levels] = summary()["control_dofs"], *ours
    nodes, *growth = (b / a for a, b in zip(used["heaters", 2], used["heaters", 4], strict=True))
    heading("`heaters`", "Growth in time", "in memory")
    row("for ten times the nodes", *(f"{each ** (1 / math.log10(nodes)):.1f} ×" for each in growth))


def solve(path, *settings):
    more = ("--set", *settings) if settings else ()
    return python("-m", "femdca", "solve", path, "--no-plot", "--out", "out", *more)


def practice():
    yardstick_heading()
    for name, mesh, plain in (("spots", "256²", "spots"), ("tissue", "20³", "waves")):
        commands = yardstick(plain, 256 if name == plain else 512, 2), solve(HERE / "tissue.toml")
        if name == "spots":
            commands = (
                commands[0],
                solve(DEMOS / "spots.toml", "mesh.cells=256", "mesh.accuracy=none"),
            )
        for command in commands:
            once(command)
        yardstick_row(f"`{name}`", mesh, *commands)


def searches():
    heading("Problem", "Search for", "One solve", "Search", "Time", "PDE solves")
    for name, levels, wish in (
        ("heaters", 0, "rms_error = 1"),
        ("heaters", 0, "support = 0.1"),
        ("heaters", 3, "rms_error = 1"),
        ("heaters", 3, "support = 0.1"),
        ("pollution", 2, "support = 0.01"),
        ("cooling", 1, "support = 0.2"),
    ):
        demo(name, levels)
        text = Path(f"{name}-{levels}.toml").read_text()
        Path("search.toml").write_text(re.sub(r"(?m)^(beta|support|rms_error) = .*", wish, text))
        once(solve("search.toml"))
        searched = summary()
        beta = f"beta = {searched['beta']!r}"
        Path("one.toml").write_text(Path("search.toml").read_text().replace(wish, beta))
        whole, one = side_by_side(solve("search.toml"), solve("one.toml"))
        solves = summary()["pde_solves"], searched["pde_solves"]
        row(
            f"`{name}`, refined {levels} times",
            f"`{wish}`",
            *(f"{usage.seconds:.1f} s, {n}" for usage, n in zip((one, whole), solves, strict=True)),
            f"{whole.seconds / one.seconds:.1f} ×",
            f"{solves[1] / solves[0]:.1f} ×",
        )


def stress():
    def half(first):
        command = python(HERE / "stress.py", first, 200, 2)
        return subprocess.check_output(command, env=ONE_THREAD, text=True).splitlines()

    with ThreadPoolExecutor() as pool:
        stress_table([json.loads(line) for lines in pool.map(half, (0, 1)) for line in lines])


def stress_table(runs):
    wide = [run for run in runs if "finer" in run]
    solves = [run["pde_solves"] for run in runs]
    heading(f"{len(runs)} problems", "")
    for status in ("optimal", "stationary", "not_converged"):
        row(f"`{status}`", sum(run["status"] == status for run in runs))
    row("a gap above 1e-3", len(wide))
    ratios = [run["finer"]["gap"] / run["gap"] for run in wide]
    row("of those, with a smaller gap on the next finer mesh", sum(each < 1 for each in ratios))
    row("the median share of the gap that is left there", f"{statistics.median(ratios):.2f}")
    row("PDE solves, median and most", f"{statistics.median(solves):.0f}, {max(solves):,}")


def tables():
    def used(kind, rows, dim, program):
        once(python(HERE / "tables.py", "table.csv", kind, rows, dim))
        runs = [output(python(HERE / "tables.py", "table.csv", program)) for _ in range(REPEATS)]
        return [statistics.median(each) for each in zip(*runs, strict=True)]

    def compared(title, first, second):
        both = (f"{seconds:.1f} s, {megabytes:.0f} MB" for seconds, megabytes in (first, second))
        row(title, *both, *(f"{b / a:.1f} ×" for a, b in zip(first, second, strict=True)))

    heading("A grid of 10⁶ rows", "`numpy.loadtxt`", "femdca", "Time", "Memory")
    for dim in (2, 3):
        compared(f"{dim}D", *(used("grid", 10**6, dim, each) for each in ("numpy", "femdca")))
    heading("Scattered rows", "Few", "Ten times as many", "Time", "Memory")
    for dim, few in ((2, 100_000), (3, 30_000)):
        both = (used("scattered", rows, dim, "femdca") for rows in (few, 10 * few))
        compared(f"{dim}D, from {few:,}", *both)


def scaling():
    heading("`waves`", "Unknowns", "Time", "Memory", "Growth in time", "in memory", "Newton steps")
    warm("waves", 2)
    sizes, before = (200, 632, 2000), None
    commands = [femdca("waves", n, 2, "--out", f"out{n}") for n in sizes]
    for size, usage in zip(sizes, side_by_side(*commands), strict=True):
        found = json.loads(Path(f"out{size}/summary.json").read_text())
        growth = (
            [f"{a / b:.1f} ×" for a, b in zip(usage, before, strict=True)] if before else ["", ""]
        )
        used = f"{usage.seconds:.1f} s", f"{usage.megabytes:.0f} MB"
        row(
            label(size, 2), f"{found['control_dofs']:,}", *used, *growth, found["newton_iterations"]
        )
        before = usage


def ranks():
    heading("`waves`", "Yardstick, 1 and 2 ranks", "Speed-up", "femdca, 1 and 2 ranks", "Speed-up")
    for size, dim in ((1024, 2), (64, 3)):
        warm("waves", dim)
        commands = [
            make("waves", size, dim, ranks=n) for make in (yardstick, femdca) for n in (1, 2)
        ]
        seconds = [usage.seconds for usage in side_by_side(*commands)]
        pairs = seconds[:2], seconds[2:]
        row(label(size, dim), *(f"{a:.1f} s, {b:.1f} s | {a / b:.2f} ×" for a, b in pairs))


def sweep():
    heading("`waves`", "One solve", "Sweep of 20", "Ratio")
    warm("waves", 2)
    one, many = side_by_side(femdca("waves", 512, 2), femdca("waves", 512, 2, command="sweep"))
    ratio = many.seconds / one.seconds
    row("512²", f"{one.seconds:.1f} s", f"{many.seconds:.1f} s", f"{ratio:.1f} ×")


def compare(name, size, rivals):
    """`rivals` maps a label to a command; each writes peer.npy or a folder named by its label."""
    commands = {"auto": femdca(name, size, 2, "--out", "auto")} | rivals
    usages = side_by_side(*commands.values(), allowed=(0, 3))
    for method, usage in zip(commands, usages, strict=True):
        if Path(method).is_dir():
            found, title = (
                json.loads(Path(method, "summary.json").read_text()),
                f"femdca `{method}`",
            )
            title += " (not converged)" * (found["status"] == "not_converged")
        else:
            found, title = output(python(HERE / "certify_peer.py", name, size, "peer.npy")), method
        times = f"{usage.seconds:.1f} s", f"{usage.seconds / usages[0].seconds:.1f} ×"
        quality = f"{found['cost']:.8g}", f"{found['gap']:.0e}", f"{found['zero_count']:,}"
        row(f"`{name}`, {label(size, 2)}", title, *times, *quality)


COMPARISON = "Problem", "Method", "Time", "Against `auto`", "True cost", "Gap", "Zeros"


def adjoint():
    heading(*COMPARISON)
    for name in ("waves", "stadler"):
        warm(name, 2)
        once(python(HERE / "peer_adjoint.py", name, 4, "peer.npy"))
        rivals = {
            method: femdca(name, 256, 2, "--out", method, "--set", f"solver.method={method}")
            for method in ("dca", "pda")
        }
        rivals["dolfinx-adjoint"] = python(HERE / "peer_adjoint.py", name, 256, "peer.npy")
        compare(name, 256, rivals)


def tao():
    def command(method, size):
        return python(HERE / "peer_tao.py", "stadler-l1", size, "peer.npy", method)

    warm("stadler-l1", 2)
    once(command(TAO_METHODS[0], 8), (0, 3))
    heading("TAO method", "One run, 512²")
    seconds = {}
    for method in TAO_METHODS:
        try:
            seconds[method] = once(command(method, 512)).seconds
        except subprocess.CalledProcessError:
            row(method, "did not reach the gap")
        else:
            row(method, f"{seconds[method]:.1f} s")
    best = min(seconds, key=seconds.get)
    heading(*COMPARISON)
    compare("stadler-l1", 512, {f"TAO {best}": command(best, 512)})


def actuators():
    grid = solve(GRID)
    peer = python(HERE / "peer_scip.py", 5)
    once(grid)
    started = time.perf_counter()
    theirs, seconds = output(peer), time.perf_counter() - started
    (ours,) = side_by_side(grid)
    heading("Problem", "femdca", "SCIP", "Ratio", "Costs")
    times = f"{ours.seconds:.1f} s", f"{seconds:.1f} s", f"{seconds / ours.seconds:.0f} ×"
    row("5 of 100 candidates", *times, f"{summary()['cost']:.8g}, {theirs['cost']:.8g}")

    Path("anywhere.toml").write_text(GRID.read_text().replace("candidates", "# candidates"))
    anywhere = solve("anywhere.toml", "mesh.cells=316", "actuators.count=6")
    once(yardstick("hills", 8, 2))
    yardstick_heading()
    yardstick_row("6 anywhere", "316²", yardstick("hills", 316, 2), anywhere)


def orbit(name, cells, steps):
    sizes = f"mesh.cells={cells}", f"time.steps={steps}"
    return solve(GRID.with_name(f"{name}.toml"), *sizes, "solver.gap=1e-4")


def in_time():
    plain = HERE / "yardstick_time.py"
    for command in (python(plain, 8, 4), orbit("orbit", 8, 4), orbit("orbit-free", 8, 4)):
        idle = once(command)
    heading("256², 100 steps", "Yardstick", "femdca", "Time", "Arrays", "PDE solves", "Gap")
    for name in ("orbit", "orbit-free"):
        theirs, ours = side_by_side(python(plain, 256, 100), orbit(name, 256, 100))
        arrays = (ours.megabytes - idle.megabytes) * 2**20 / (8 * 257**2 * 101)
        times = f"{theirs.seconds:.1f} s", f"{ours.seconds:.1f} s, {ours.megabytes:.0f} MB"
        ratios = f"{ours.seconds / theirs.seconds:.1f} ×", f"{arrays:.1f}"
        row(f"`{name}`", *times, *ratios, summary()["pde_solves"], f"{summary()['gap']:.0e}")
    heading("128²", "50 steps", "500 steps", "Time", "Memory")
    for name in ("orbit", "orbit-free"):
        few, many = side_by_side(orbit(name, 128, 50), orbit(name, 128, 500))
        used = (f"{usage.seconds:.1f} s, {usage.megabytes:.0f} MB" for usage in (few, many))
        row(f"`{name}`", *used, *(f"{b / a:.1f} ×" for a, b in zip(few, many, strict=True)))


def adjoint_in_time():
    peer = HERE / "peer_adjoint_time.py"
    once(python(peer, 2, 2))
    once(orbit("orbit-free", 8, 4))
    started = time.perf_counter()
    theirs, seconds = output(python(peer, 64, 50)), time.perf_counter() - started
    (ours,) = side_by_side(orbit("orbit-free", 64, 50))
    heading("64², 50 steps", "femdca", "dolfinx-adjoint", "Ratio", "True costs")
    times = f"{ours.seconds:.1f} s", f"{seconds:.0f} s", f"{seconds / ours.seconds:.0f} ×"
    row("`orbit-free`", *times, f"{summary()['cost']:.6g}, {theirs['cost']:.6g}")


def nonlinear():
    def commands(size, dim):
        settings = [f"mesh.cells={size}"]
        if isinstance(size, str):
            settings = [f"mesh.file={Path(size).resolve()}"]
        elif dim == 3:
            settings.append("mesh.shape=unit-cube")
        settings += ["cost.target=4*sin(2*pi*x)*sin(pi*y)*exp(x)*sin(pi*z)"] * (dim == 3)
        plain = python(HERE / "yardstick_nonlinear.py", size, dim)
        return plain, solve(GRID.with_name("cubic.toml"), *settings)

    once(python(HERE / "unstructured.py", 3, "lshape3.xdmf"))
    yardstick_heading()
    for size, dim in ((512, 2), ("lshape3.xdmf", 3)):
        for command in commands(8, dim):
            once(command)
        yardstick_row("`cubic`", label(size, dim), *commands(size, dim))


def adaptivity():
    def run(path, *settings):
        seconds, found = once(solve(path, *settings)).seconds, summary()
        return found["cost"], found["control_dofs"], seconds, found

    heading("Problem", "True error", "Estimate", "Gap", "Adapted", "Uniform", "Unknowns", "Time")
    for name, plain, accuracy, finest, meshes in (
        ("spots", DEMOS / "spots.toml", 1e-3, 1e-5, (128, 256, 512)),
        ("heaters", DEMOS / "heaters.toml", 3e-7, 3e-8, (1, 2, 3)),
        ("spots-3d", HERE / "spots-3d.toml", 3e-3, 2e-4, (48, 64, 80)),
    ):
        key, first = ("mesh.refine", ["mesh.refine=0"]) if name == "heaters" else ("mesh.cells", [])
        truth, *_, found = run(plain, *first, f"mesh.accuracy={finest}")
        gain = found["cost_at_zero"] - truth
        cost, unknowns, seconds, found = run(plain, *first, f"mesh.accuracy={accuracy}")
        error, rows = abs(cost - truth) / gain, []
        for size in meshes:
            other, *used, _ = run(
                plain, f"{key}={size}", "mesh.accuracy=none", f"solver.gap={error / 2}"
            )
            rows.append(np.log([abs(other - truth) / gain, *used]))
            if rows[-1][0] < math.log(error) and len(rows) > 1:
                break
        # Between the last two uniform meshes, or beyond them.
        (a, *before), (b, *after) = rows[-2:]
        share = (math.log(error) - a) / (b - a)
        nodes, theirs = np.exp(np.add(before, share * np.subtract(after, before)))
        row(
            f"`{name}`",
            *(f"{x:.1e}" for x in (error, found["discretization_error"], found["gap"])),
            f"{unknowns:,}, {seconds:.1f} s",
            f"{nodes:,.0f}, {theirs:.1f} s" + " (extrapolated)" * bool(share > 1),
            f"{nodes / unknowns:.1f} ×",
            f"{theirs / seconds:.1f} ×",
        )


def estimates():
    heading("Problem", "Mesh", "Solve", "With the estimate", "Time", "Memory")
    for name, size, dim in (("waves", 256, 2), ("stadler", 32, 3)):
        warm(name, dim)
        more = "--set", "solver.estimate=true"
        both = side_by_side(femdca(name, size, dim), femdca(name, size, dim, *more))
        used = (f"{usage.seconds:.1f} s, {usage.megabytes:.0f} MB" for usage in both)
        row(
            f"`{name}`",
            label(size, dim),
            *used,
            *(f"{b / a:.1f} ×" for a, b in zip(*both, strict=True)),
        )


def minimax():
    warm("waves", 2)
    yardstick_heading()
    for name, size in (("hottest", 316), ("evenest", 160)):
        once(solve(path := HERE / f"briefs/{name}.toml", "mesh.cells=8"))
        yardstick_row(f"`{name}`", label(size, 2), yardstick("waves", size, 2), solve(path))


def cases():
    for name, first, last in (("load", 30, 70), ("k", 0.7, 1.5)):
        Path(f"{name}.csv").write_text("\n".join([name, *map(str, np.linspace(first, last, 50))]))
    heading("200²", "Shared", "50 values of", "One case", "All", "Time", "Memory")
    for name, shared in (("coolers", "places"), ("coolers", "strengths"), ("hottest", "strengths")):
        once(solve(path := HERE / f"briefs/{name}.toml", "mesh.cells=32"))
        for varied in ("load", "k"):
            more = f"cases.file={Path(f'{varied}.csv').resolve()}", f"control.shared={shared}"
            both = side_by_side(solve(path, size := "mesh.cells=200"), solve(path, size, *more))
            used = (f"{usage.seconds:.1f} s, {usage.megabytes:.0f} MB" for usage in both)
            ratios = (f"{b / a:.1f} ×" for a, b in zip(*both, strict=True))
            row(f"`{name}`", shared, f"`{varied}`", *used, *ratios)


def overshoot():
    heading("Problem", "`time_limit`", "Ended after", "Against 1.25 × + 1 s")
    for path in sorted(HERE.glob("limited/*.toml")):
        limit = tomllib.loads(path.read_text())["solver"]["time_limit"]
        once(solve(path, "solver.time_limit=0.01"), (0, 3))
        taken = []
        for _ in range(REPEATS):
            once(solve(path), (0, 3))
            taken.append(summary()["seconds"])
        seconds = statistics.median(taken)
        row(
            f"`{path.stem}`",
            f"{limit} s",
            f"{seconds:.1f} s",
            f"{seconds / (1.25 * limit + 1):.2f}",
        )


def counts():
    heading(
        "`waves`",
        "Ranks",
        "Newton steps",
        "PDE solves",
        "V-cycles",
        "Reductions",
        "Messages",
        "Bytes",
    )
    for size, dim in ((512, 2), (48, 3)):
        Path("counted.toml").write_text(problem_file("waves", size, dim))
        for number in (1, 2, 4, 8):
            found = output(python(HERE / "counts.py", "counted.toml", ranks=number))
            row(label(size, dim), number, *(f"{n:,}" for key, n in found.items() if key != "gap"))


SECTIONS = (demos, practice, searches, stress, structured, unstructured, scaling, ranks, sweep)
SECTIONS += (
    adjoint,
    tao,
    actuators,
    in_time,
    adjoint_in_time,
    nonlinear,
    adaptivity,
    estimates,
    minimax,
    cases,
    overshoot,
    counts,
    tables,
)

if __name__ == "__main__":
    by_name = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=list(by_name), help="default: all")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in arguments.sections or by_name:
            by_name[name]()
