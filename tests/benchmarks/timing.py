"""Run each contender in a fresh process, check that they agree, and print their ratios."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from tests.benchmarks.cases import Race


def measure(prepare):
    warnings.simplefilter("ignore")
    np.empty(24 * 2**20, dtype=np.uint8)  # warms glibc's allocator for all, as weakiv does itself
    work, times, peak = prepare(), [], None
    while sum(times) < (30 if len(times) < 3 else 5) and len(times) < 200:
        start = time.perf_counter()
        figures = work()
        times.append(time.perf_counter() - start)
        peak = peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    unit = 1e-9 if sys.platform == "darwin" else 1024e-9
    return min(times), peak * unit, figures if isinstance(figures, list) else None


def run(prepare):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, prepare).result()


def cost(seconds, peak):
    shown = f"{1000 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"
    return f"{shown}, {peak:.2f} GB"


def report(case):
    seconds, peak, ours = run(case.prepare)
    for rival in case.rivals:
        their_seconds, their_peak, theirs = run(rival.prepare)
        their_seconds *= rival.scale
        if isinstance(case, Race):
            np.testing.assert_allclose(ours[: len(theirs)], theirs, case.tolerance, 1e-6)
            ratio = their_seconds / seconds
            verdict, goal, met = f"{ratio:.1f}x faster", f"{case.goal}x", ratio >= case.goal
        else:
            ratio = seconds / their_seconds
            verdict, goal, met = (
                f"{ratio:.1f}x its time",
                f"at most {case.goal}x",
                ratio <= case.goal,
            )
        cells = [case.title, cost(seconds, peak), rival.name, cost(their_seconds, their_peak)]
        print("|", " | ".join([*cells, verdict, goal + " (missed)" * (not met)]), "|", flush=True)
