"""A pytest plugin that runs as many tests as there is time for, and starts elsewhere in each turn.

`TURN` is any whole number, and `SECONDS_LEFT` the time after which no further test starts.
"""

import os
import time

import pytest

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, however many turns are left out
_DEADLINE = time.monotonic() + float(os.environ["SECONDS_LEFT"])


@pytest.hookimpl(trylast=True)  # once the other tests have been deselected
def pytest_collection_modifyitems(items):
    first = int(int(os.environ["TURN"]) * _GOLDEN % 1 * len(items))
    items[:] = items[first:] + items[:first]


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    if time.monotonic() > _DEADLINE:
        pytest.skip("left for another turn")
