"""Timing, memory and Markdown tables for the benchmarks."""

import os
import statistics
import subprocess
import sys
import time
import tracemalloc

REPORT_PEAK = "print(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"


def median_seconds(*jobs, repeats=7):
    """Each job's median time. Jobs are warmed up, then take turns, so drift hits all alike."""
    times = [[] for _ in jobs]
    for _ in range(1 + repeats):
        for job, own in zip(jobs, times, strict=True):
            started = time.perf_counter()
            job()
            own.append(time.perf_counter() - started)
    return [statistics.median(own[1:]) for own in times]


def allocated_mb(job):
    """The most that Python and NumPy hold at once during a job."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def python(*arguments, interpreter=sys.executable, **environment):
    """Run a fresh interpreter and return what it prints."""
    command, environment = [interpreter, *arguments], os.environ | environment
    return subprocess.run(
        command, env=environment, check=True, capture_output=True, text=True
    ).stdout


def resident_gb(code):
    """The peak resident memory of a fresh process that runs `code` (Linux)."""
    return int(python("-c", f"{code}\n{REPORT_PEAK}").split()[-1]) * 1024 / 1e9


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
