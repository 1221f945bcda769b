"""Print the simulation tables of the manual: ``python -m tests.studies [study ...]``."""

import argparse

from tests.studies import papers, robust

STUDIES = {
    "dm11": papers.dm11,
    "dm15": papers.dm15,
    "z17-1": papers.z17_table_1,
    "z17-3": papers.z17_table_3,
    "dm08": papers.dm08_power,
    "size": robust.size,
    "ks": robust.ks,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of: {', '.join(STUDIES)}")
    chosen = parser.parse_args().studies or list(STUDIES)
    if unknown := set(chosen) - set(STUDIES):
        parser.error(f"unknown studies: {', '.join(unknown)}")
    for name in chosen:
        header, *rows = STUDIES[name]()
        print(f"\n{name}\n")
        for row in (header, ["---"] * len(header), *rows):
            print("|", " | ".join(map(str, row)), "|", flush=True)
