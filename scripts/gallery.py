"""Solves the demos and draws the manual's pictures into docs/gallery: `gallery.py [NAME ...]`."""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
WIDTH = 1100
PICTURES = {
    **dict.fromkeys(("heaters", "wells", "sources", "chip", "electrodes"), "overview.png"),
    **dict.fromkeys(("cooling", "pollution", "radiator"), "overview.png"),
    "plume": "state.png",
    **dict.fromkeys(("mould", "spill"), "schedule.png"),
    "spots": "mesh.png",
    "lshape": "results/lshape/sweep.png",
    "bang_bang": "results/bang_bang/overview.png",
    "paper_example1": "results/example1/overview.png",
    "paper_example2": "results/example2/dca.png",
    "paper_example3": "results/example3/overview.png",
    "paper_optima": "results/optima/overview.png",
}

for name in sys.argv[1:] or PICTURES:
    (demo,) = (p for p in ROOT.glob(f"demos/{name}.*") if p.suffix in (".toml", ".py"))
    words = [demo] if demo.suffix == ".py" else ["-m", "femdca", "solve", demo, "--out", "."]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *words], cwd=folder, check=True)
        if not Path(folder, PICTURES[name]).exists():
            more = ["-m", "femdca", "plot", ".", "--kind", Path(PICTURES[name]).stem]
            subprocess.run([sys.executable, *more], cwd=folder, check=True)
        image = Image.open(Path(folder, PICTURES[name])).convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    image.quantize(128).save(ROOT / f"docs/gallery/{name}.png", optimize=True)
