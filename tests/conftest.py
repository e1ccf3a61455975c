import gc
import os

# Test workers and MPI ranks already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "50")

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import form_cache  # noqa: F401
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    # The longest tests come first, so that short ones are left to share out at the end.
    items.sort(key=lambda item: item.path.parent.name != "whole")


def pytest_collection_finish():
    # What is loaded now stays to the end, so the collector need not walk through it again.
    gc.freeze()


@pytest.fixture(autouse=True)
def _no_bound_is_withdrawn(request, monkeypatch):
    """A withdrawn bound is a fault, whether or not the test looks at bounds."""
    from femdca._solvers import methods

    audited = methods.audited

    def strictly(stages, outcome):
        outcome = audited(stages, outcome)
        assert not outcome.refuted_by, "a lower bound lay above a cost"
        return outcome

    if not request.node.get_closest_marker("wrong_bound"):
        monkeypatch.setattr(methods, "audited", strictly)


@pytest.fixture
def small_pictures(monkeypatch):
    """The same pictures with a sixth of the pixels, where this process draws them."""
    from matplotlib.figure import Figure

    from femdca._pictures import render

    save = Figure.savefig

    def coarsely(figure, file, *, dpi, **options):
        save(figure, file, dpi=0.4 * dpi, **options)

    monkeypatch.setattr(Figure, "savefig", coarsely)
    monkeypatch.setattr(render, "_PIXELS", int(0.4 * render._PIXELS))
