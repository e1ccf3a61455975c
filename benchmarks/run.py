"""Times whole processes side by side and prints Markdown tables: `run.py [SECTION ...]`."""

import argparse
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from cases import problem_file

HERE = Path(__file__).parent.resolve()
DEMOS = HERE.parent / "demos"
GRID = HERE.parent / "tests/data/problems/grid-5.toml"
MPIRUN = Path(sys.executable).with_name("mpirun")
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
ONE_THREAD.pop("PYTHONDONTWRITEBYTECODE", None)  # installed packages have their bytecode
TAO_METHODS = ("blmvm", "bqnls", "bncg", "tron", "bnls", "bntr")


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def python(*words, ranks=1):
    launcher = [MPIRUN if MPIRUN.exists() else "mpirun", "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, sys.executable, *words)]


def femdca(name, size, dim, *more, ranks=1, command="solve"):
    path = Path(f"{name}-{Path(str(size)).stem}-{dim}.toml")
    path.write_text(problem_file(name, size, dim))
    return python("-m", "femdca", command, path, "--no-plot", "--out", "out", *more, ranks=ranks)


def yardstick(name, size, dim, ranks=1):
    return python(HERE / "yardstick.py", name, size, dim, ranks=ranks)


def once(command, allowed=(0,)):
    started = time.perf_counter()
    process = subprocess.Popen(command, env=ONE_THREAD, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode not in allowed:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Usage(time.perf_counter() - started, usage.ru_maxrss / 1024)


def side_by_side(*commands, allowed=(0,)):
    """Medians, from runs that take turns so that a slow spell of the machine hits all alike."""
    rounds = [[once(command, allowed) for command in commands] for _ in range(REPEATS)]
    columns = zip(*rounds, strict=True)
    return [Usage(*map(statistics.median, zip(*runs, strict=True))) for runs in columns]


def warm(name, dim):
    """Fill the form cache."""
    once(yardstick(name, 8, dim))
    once(femdca(name, 8, dim))


def output(command):
    done = subprocess.run(command, env=ONE_THREAD, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def summary():
    return json.loads(Path("out/summary.json").read_text())


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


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
    ours = python("-m", "femdca", "solve", f"{name}-{levels}.toml", "--no-plot", "--out", "out")
    return python(HERE / "yardstick_demo.py", name, mesh), ours


def demos():
    yardstick_heading()
    for name, levels in (("heaters", 3), ("pollution", 3), ("cooling", 2)):
        for command in demo(name, 0):
            once(command)
        yardstick_row(f"`{name}`", f"refined {levels} times", *demo(name, levels))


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
    grid = python("-m", "femdca", "solve", GRID, "--no-plot", "--out", "out")
    peer = python(HERE / "peer_scip.py", 5)
    once(grid)
    started = time.perf_counter()
    theirs, seconds = output(peer), time.perf_counter() - started
    (ours,) = side_by_side(grid)
    heading("Problem", "femdca", "SCIP", "Ratio", "Costs")
    times = f"{ours.seconds:.1f} s", f"{seconds:.1f} s", f"{seconds / ours.seconds:.0f} ×"
    row("5 of 100 candidates", *times, f"{summary()['cost']:.8g}, {theirs['cost']:.8g}")

    Path("anywhere.toml").write_text(GRID.read_text().replace("candidates", "# candidates"))
    anywhere = python("-m", "femdca", "solve", "anywhere.toml", "--no-plot", "--out", "out")
    anywhere += ["--set", "mesh.cells=316", "actuators.count=6"]
    once(yardstick("hills", 8, 2))
    yardstick_heading()
    yardstick_row("6 anywhere", "316²", yardstick("hills", 316, 2), anywhere)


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


SECTIONS = (structured, unstructured, demos, scaling, ranks, sweep, adjoint, tao, actuators, counts)

if __name__ == "__main__":
    by_name = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=list(by_name), help="default: all")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    REPEATS = arguments.repeats
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in arguments.sections or by_name:
            by_name[name]()
