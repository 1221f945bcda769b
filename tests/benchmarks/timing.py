"""Run each contender in a fresh process, check that they agree, and print their ratios."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np

from tests.benchmarks import fixest
from tests.benchmarks.cases import Peer, Smaller
from tests.benchmarks.work import Fresh


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    figures: list

    def __str__(self):
        shown = f"{1000 * self.seconds:.3g} ms" if self.seconds < 1 else f"{self.seconds:.3g} s"
        return f"{shown}, {self.gigabytes:.2f} GB"


def peak_memory(whose):
    return resource.getrusage(whose).ru_maxrss * (1e-9 if sys.platform == "darwin" else 1024e-9)


def is_enough(times, quick):
    if quick:
        return sum(times) >= 0.5
    return sum(times) >= (20 if len(times) < 3 else 4) or len(times) >= 200


def measure(prepare, quick):
    warnings.simplefilter("ignore")
    np.empty(24 * 2**20, dtype=np.uint8)  # warms glibc's allocator for all, as weakiv does itself
    work, times, peak = prepare(), [], None
    while not is_enough(times, quick):
        timed = work.prepare() if isinstance(work, Fresh) else work
        start = time.perf_counter()
        figures = timed()
        times.append(time.perf_counter() - start)
        peak = peak or peak_memory(resource.RUSAGE_SELF)
    if isinstance(work, fixest.Fixest):
        work.close()
        peak = peak_memory(resource.RUSAGE_CHILDREN)
    return Cost(min(times), peak, figures if isinstance(figures, list) else [])


@cache
def run(prepare, quick):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, prepare, quick).result()


def goal(text, met):
    return text if met else f"{text} (missed)"


def compare(ours, theirs, rival):
    """The cells of the ratio, and the goals that it has."""
    ratio = ours.seconds / theirs.seconds
    if isinstance(rival, Peer):
        return f"{1 / ratio:.1f}x faster", [goal(f"{rival.goal}x", 1 / ratio >= rival.goal)]
    if isinstance(rival, Smaller):
        memory = ours.gigabytes / theirs.gigabytes
        shown, ratio = f"{ratio:.1f}x its time, {memory:.1f}x its memory", max(ratio, memory)
    else:
        shown = f"{ratio:.1f}x its time"
    return shown, [goal(f"at most {rival.goal}x", ratio <= rival.goal)] if rival.goal else []


def report(case, quick):
    """Print a row for each rival. Returns whether fixest had to be left out."""
    ours, left_out = run(case.prepare, quick), False
    for rival in case.rivals:
        if rival.name == "fixest" and not fixest.is_installed():
            cells, goals, left_out = ["not timed", ""], [f"{rival.goal}x"], True
        else:
            theirs = run(rival.prepare, quick)
            theirs = theirs._replace(seconds=theirs.seconds * rival.scale)
            if rival.tolerance:
                shared = ours.figures[: len(theirs.figures)]
                np.testing.assert_allclose(
                    shared, theirs.figures, rival.tolerance, min(rival.tolerance, 1e-6)
                )
            ratio, goals = compare(ours, theirs, rival)
            cells = [str(theirs), ratio]
        if case.gigabytes:
            goals.append(goal(f"{case.gigabytes} GB", ours.gigabytes <= case.gigabytes))
        row = [case.title, str(ours), rival.name, *cells, ", ".join(goals)]
        print("|", " | ".join(row), "|", flush=True)
    return left_out
