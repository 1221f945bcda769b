"""Who is timed against whom, and the goal for each ratio."""

from functools import partial
from typing import NamedTuple

from tests.benchmarks import data, work
from tests.samples import CARD, CARD_CONTROLS
from weakiv.datasets import load_card


class Rival(NamedTuple):
    """``scale`` multiplies the time of one that does only a part of the work."""

    name: str
    prepare: object
    scale: float = 1.0


class Race(NamedTuple):
    """weakiv should be ``goal`` times faster than each rival, and agree with it."""

    title: str
    prepare: object
    rivals: list[Rival]
    goal: float
    tolerance: float = 1e-4


class Growth(NamedTuple):
    """The work should take at most ``goal`` times as long as a smaller one."""

    title: str
    prepare: object
    rivals: list[Rival]
    goal: float


CARD_FIXEST = f"lwage ~ {CARD_CONTROLS} | educ ~ nearc2 + nearc4"
CENSUS = "lwage ~ C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"
QUARTERS = " + ".join(f"z{j}" for j in range(180))
CENSUS_FIXEST = f"lwage ~ C(yob) + C(sob) | educ ~ {QUARTERS}"
CENSUS_LINEARMODELS = f"lwage ~ 1 + C(yob) + C(sob) + [educ ~ {QUARTERS}]"


def pyfixest(*arguments, **options):
    return Rival("pyfixest", partial(work.formula_pyfixest, *arguments, **options))


def linearmodels(*arguments):
    return Rival("linearmodels", partial(work.formula_linearmodels, *arguments))


def tenth(name, prepare, *arguments):
    """Timed ten times in a row, since a short run's best time gains more from a quiet moment."""
    return Rival(name, partial(work.ten_times, prepare, *arguments), scale=0.1)


CASES = {
    "formula": Race(
        "Card, LIML from a formula",
        partial(work.formula_weakiv, load_card, CARD, "liml"),
        [linearmodels(load_card, CARD + " + 1", "liml")],
        1.5,
    ),
    "formula-tsls": Race(
        "Card, TSLS from a formula",
        partial(work.formula_weakiv, load_card, CARD, "tsls"),
        [pyfixest(load_card, CARD_FIXEST, vcov="iid")],
        1.5,
    ),
    "arrays": Race(
        "Card from arrays: LIML with AR, K and CLR tests and sets",
        partial(work.arrays_weakiv, work.card_arrays, True),
        [Rival("ivmodels", partial(work.arrays_ivmodels, work.card_arrays, True))],
        15,
    ),
    "bootstrap": Race(
        "Card, REC, 9,999 draws, five tests",
        work.bootstrap_weakiv,
        [Rival("refits with ivmodels", partial(work.bootstrap_by_refitting, 101), scale=99)],
        150,
    ),
    "set": Growth(
        "The same with its confidence set",
        partial(work.bootstrap_weakiv, True),
        [Rival("the test alone", work.bootstrap_weakiv)],
        5,
    ),
    # Each distance has its own Monte Carlo error.
    "ks": Race(
        "Card, KS double bootstrap",
        work.ks_weakiv,
        [Rival("separate draws", work.ks_separately, scale=1000)],
        50,
        tolerance=0.3,
    ),
    "cluster": Growth(
        "Wild cluster test, 50 clusters, 100,000 rows",
        partial(work.panel_bootstrap, 100_000, "cluster"),
        [Rival("10,000 rows", partial(work.panel_bootstrap, 10_000, "cluster"))],
        3,
    ),
    "census-arrays": Race(
        "Census from arrays, LIML and CLR",
        partial(work.arrays_weakiv, data.census_arrays, False),
        [Rival("ivmodels", partial(work.arrays_ivmodels, data.census_arrays, False))],
        8,
    ),
    "census-formula": Race(
        "Census from a formula, TSLS and CLR",
        partial(work.formula_weakiv, data.census, CENSUS, "tsls", True),
        [
            pyfixest(work.census_with_dummies, CENSUS_FIXEST, vcov="iid"),
            linearmodels(work.census_with_dummies, CENSUS_LINEARMODELS, "tsls"),
        ],
        6,
    ),
    "absorb": Race(
        "A million rows, two absorbed effects, clustered",
        work.panel_weakiv,
        [pyfixest(partial(data.panel, 1_000_000), work.PANEL, "x", vcov={"CRV1": "firm"})],
        1.5,
    ),
    "rows": Growth(
        "Census with 30 instruments, 3.3 million rows",
        partial(work.census_30, 10 * data.CENSUS_ROWS),
        [tenth("a tenth of the rows", work.census_30, data.CENSUS_ROWS)],
        12,
    ),
    "draws": Growth(
        "Card, REC, 99,999 draws",
        partial(work.bootstrap_weakiv, reps=99_999),
        [tenth("9,999 draws", work.bootstrap_weakiv)],
        12,
    ),
    "large-bootstrap": Growth(
        "REC, 9,999 draws on 300,000 rows",
        partial(work.panel_bootstrap, 300_000),
        [tenth("30,000 rows", work.panel_bootstrap, 30_000)],
        12,
    ),
    "laboratory": Growth(
        "DM08's experiment: 100,000 samples, 199 REC draws, one core",
        work.laboratory,
        [Rival("drawing its variables", work.laboratory_variables)],
        10,
    ),
}
