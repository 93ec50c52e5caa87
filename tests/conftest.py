import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "agg"
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112 (or other tests starve its workers)
if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers share the cores, where threads that spin while they wait slow torch many times over.
    os.environ |= {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # Two processes that fill Numba's cache at once can spoil it, as QuantEcon's import shows.
    cache = Path(__file__).parents[1] / ".pytest_cache" / os.environ["PYTEST_XDIST_WORKER"]
    os.environ["NUMBA_CACHE_DIR"] = str(cache)
# A script's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """The formula of `cases.RF_ENERGY` overdraws a battery on purpose."""
    overdraws = r"slot_harvest_formula = '0\.4 \* pu .*\(p > 0\.3\)'. it can take more"
    config.addinivalue_line("filterwarnings", f"ignore:{overdraws}")


@pytest.fixture(autouse=True)
def close_figures():
    """pyplot keeps every figure, and warns in whichever test opens the twenty-first."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
