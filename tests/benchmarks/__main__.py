"""Time weakiv beside its peers: ``python -m tests.benchmarks [case ...]``.

Each contender runs in a fresh process, which gives its peak memory. The work is repeated
for five seconds, or three times if half a minute allows, and the best time is reported.
"""

import argparse

from tests.benchmarks.cases import CASES
from tests.benchmarks.timing import report

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of: {', '.join(CASES)}")
    chosen = parser.parse_args().cases or list(CASES)
    if unknown := set(chosen) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    print("| Work | weakiv | Against | Theirs | Ratio | Goal |\n|---|---|---|---|---|---|")
    for name in chosen:
        report(CASES[name])
