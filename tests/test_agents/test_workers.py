import contextlib
import os
import signal
import subprocess
import sys

import pytest

BUSY = """
import time
from crmac_agents.workers import in_workers

def work():
    print("working", flush=True)
    time.sleep(120)

list(in_workers([work], jobs=1))
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_busy_worker_ends_with_its_parent(name):
    command = [sys.executable, "-c", BUSY]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as parent:
        try:
            assert parent.stdout.readline() == b"working\n"
            parent.send_signal(signal.Signals[name])
            parent.communicate(timeout=20)  # the output closes only when the worker has gone too
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(parent.pid, signal.SIGKILL)
