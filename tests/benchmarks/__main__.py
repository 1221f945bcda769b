"""Time weakiv beside its peers and floors: ``python -m tests.benchmarks [--quick] [case ...]``.

Each contender runs in a fresh process, which gives its peak memory. The work is repeated
for four seconds, or three times if twenty seconds allow, and the best time is reported.
"""

import argparse

from tests.benchmarks.cases import CASES
from tests.benchmarks.timing import report

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of: {', '.join(CASES)}")
    parser.add_argument(
        "--quick", action="store_true", help="time each once, or for half a second if it is shorter"
    )
    options = parser.parse_args()
    chosen = options.cases or list(CASES)
    if unknown := set(chosen) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    print("| Work | weakiv | Against | Theirs | Ratio | Goal |\n|---|---|---|---|---|---|")
    left_out = [report(CASES[name], options.quick) for name in chosen]
    if any(left_out):
        print("\nfixest was not timed: no Rscript on PATH has it. Install conda-forge's r-fixest.")
