"""Every estimator with every covariance, kind of weight, kind of effect and design.

``python -m tests.combinations`` prints the tables of docs/limits.md, and with ``--all`` checks
every cell. The tests check a seeded choice of cells that holds every pair of settings.
"""

import io
import pickle
import re
import sys
import warnings
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import combinations, product
from typing import NamedTuple
from unittest import mock

import joblib
import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import weakiv
from tests import availability
from tests.dependence import COMPANIONS, ROBUST, dependent_data
from tests.reference import adjusted, diagnostics, gmm, influence, patterns, subvector, textbook
from tests.reference.jackknife import Jackknife, many_instrument_error

JACKKNIVES = availability.JACKKNIVES
ESTIMATORS = ("tsls", "liml", "fuller", "btsls", "kclass", "gmm", "cue", *JACKKNIVES)
COVARIANCES = ("nonrobust", "many", "HC0", "HC1", "HC2", "HC3", *list(ROBUST)[1:], "CR3")
WEIGHTS = ("none", "analytic", "frequency")
EFFECTS = ("0", "q", "q + m", "q[z4]")
DESIGNS = ("dense", "sparse", "dask")
SETTINGS = (ESTIMATORS, COVARIANCES, WEIGHTS, EFFECTS, DESIGNS)
KAPPA, BETA0, DRAWING = 0.5, 0.8, {"reps": 19, "rng": 0, "n_jobs": 1}
WAY_OUT = re.compile(r"\b([Uu]se|[Ff]it with|[Pp]ass|[Ww]rite|[Mm]ap|[Aa]bsorb) ")
close = partial(assert_allclose, rtol=1e-6, atol=1e-10)


class Cell(NamedTuple):
    method: str = "tsls"
    cov: str = "HC1"
    weights: str = "none"
    effects: str = "0"
    design: str = "dense"


@cache
def sample():
    data = dependent_data(seed=3, strength=0.8)
    return data.assign(b=data.z3 > 0, m=data.h % 3, f=1 + (data.j % 4 == 0), g=data.h % 40)


def fit(cell, treatment="x", heterogeneous=False):
    data, (cov_type, keywords, _) = sample(), ROBUST.get(cell.cov, (cell.cov, {}, None))
    if cell.cov == "CR3":
        keywords = ROBUST["cluster"][1]
    options = {"analytic": {"weights": "a"}, "frequency": {"weights": "f"}}.get(cell.weights, {})
    options |= {"weight_type": cell.weights} if options else {}
    if cell.design == "dask":
        import dask.dataframe as dd

        data = dd.from_pandas(data, npartitions=2)
    formula = f"y ~ w | {cell.effects} | {treatment} ~ z1 + z2 + C(b)"
    with mock.patch(
        "weakiv._inputs.arrays.sparse_columns.is_worthwhile", lambda *_: cell.design == "sparse"
    ):
        model = weakiv.IVModel.from_formula(formula, data, **options)
    return model.fit(
        cell.method,
        kappa=KAPPA if cell.method == "kclass" else None,
        cov_type=cov_type,
        cov_kwds={**keywords, "use_correction": False} if keywords else None,
        heterogeneous=heterogeneous,
    )


class Checks:
    """A method for each thing that a result offers. Effects are dummies, and rows are repeated."""

    def __init__(self, cell, res):
        # CR3 changes the estimates' errors alone. All else must be as with clusters.
        self.is_cr3 = cell.cov == "CR3"
        cell = cell._replace(cov="cluster") if self.is_cr3 else cell
        self.cell, self.res, data = cell, res, sample()
        data = data.loc[data.index.repeat(data.f if cell.weights == "frequency" else 1)]
        root = np.sqrt(data.a.to_numpy() if cell.weights == "analytic" else np.ones(len(data)))
        effects = {
            "0": np.ones((len(data), 1)),
            "q": patterns.dummies(data.q),
            "q + m": np.hstack([patterns.dummies(data.q), patterns.dummies(data.m)[:, 1:]]),
            "q[z4]": patterns.dummies(data.q, data.z4),
        }[cell.effects]
        parts = data[["x"]], np.column_stack([effects, data.w]), data[["z1", "z2", "b"]]
        self.d = textbook.Data(
            data.y.to_numpy() * root,
            *(np.asarray(part, dtype=float) * root[:, None] for part in parts),
            cov={"many": "nonrobust"}.get(cell.cov, cell.cov),
            pattern=ROBUST[cell.cov][2](data) if cell.cov in ROBUST else None,
            companion=COMPANIONS[cell.cov](data) if cell.cov in COMPANIONS else None,
        )
        self.robust, self.data = self.d.cov != "nonrobust", data
        # GMM has no moments for absorbed effects.
        self.demeaned = self.d if cell.effects == "0" else gmm.absorb(self.d, self.d.W[:, :-1])

    @cached_property
    def leave_out(self):
        groups = self.data.g.to_numpy() if self.cell.cov == "cluster" else None
        return Jackknife(self.d.y, self.d.X[:, 0], self.d.W, self.d.Z, groups)

    def estimates(self):
        (method, cov, *_), d = self.cell, self.d
        factor = d.n / (d.n - d.p - 1) if cov == "HC1" else 1
        if method in JACKKNIVES:
            params, variance = self.leave_out.estimate(method)
        elif method in ("gmm", "cue") and self.robust:
            params, variance, _ = (gmm.two_step if method == "gmm" else gmm.cue)(self.demeaned)
            if cov in ("HC2", "HC3"):
                variance = self.inflated_gmm(params, variance)
        else:
            rule = {"kclass": KAPPA, "gmm": "tsls", "cue": "liml"}.get(method, method)
            (params, variance, _), factor = textbook.kclass(d, rule), 1
        close(self.res.params[["w", "x"]], params[-2:])
        if self.is_cr3:
            variance = influence.cr3(d, self.data.g.to_numpy(), *self.refit_rule)
            factor = self.res.n_groups / (self.res.n_groups - 1)  # the cells ask for none
        if cov == "many":
            return close(self.res.bse["x"], many_instrument_error(d.y, d.X, d.W, d.Z)[1])
        close(self.res.bse[["w", "x"]], np.sqrt(factor * np.diag(variance)[-2:]), rtol=1e-5)

    @property
    def refit_rule(self):
        """The reference's name for the estimator, and whether effects are absorbed."""
        rules = (
            {"kclass": KAPPA} if self.robust else {"kclass": KAPPA, "gmm": "tsls", "cue": "liml"}
        )
        return rules.get(self.cell.method, self.cell.method), self.cell.effects != "0"

    def influence(self):
        found = self.res.get_influence()
        by, label = found.dfbeta.index.name, found.dfbeta.x.abs().idxmax()
        rest = influence.without(
            self.d, np.asarray((self.data[by] if by else self.data.index) == label)
        )
        close(
            found.params_not_obsi.loc[label, ["w", "x"]], influence.estimate(rest, *self.refit_rule)
        )
        pvalue = found.summary_frame("adjusted", n_tested=1).ar_pvalue[label]
        if self.robust:
            close(pvalue, adjusted.pvalues(rest, 0)[0])
        else:
            ar = textbook.weak_iv_statistics(rest, 0)[0]
            close(pvalue, subvector.pvalue(rest, lambda _: ar, 3, None))

    def lee(self):
        cell = self.cell._replace(cov="CR3") if self.is_cr3 else self.cell
        found = fit(cell, heterogeneous=True).bse[["w", "x"]]
        close(found, np.sqrt(np.diag(influence.lee(self.d))[-2:]))

    def inflated_gmm(self, params, variance):
        """The weights are HC0's, and the meat's residuals are inflated by TSLS's leverage."""
        d, first = self.demeaned, textbook.kclass(self.demeaned)[0]
        X, Z = np.hstack([d.W, d.X]), np.hstack([d.W, d.Z])
        u = d.y - X @ (params if self.cell.method == "cue" else first)
        scores = variance @ X.T @ Z @ np.linalg.solve(gmm.meat(d, Z, u), Z.T) * u
        return scores @ textbook.kernel(d, 0, textbook.second_stage_leverage(self.d)) @ scores.T

    def pvalues(self, beta0):
        if self.robust:
            return adjusted.pvalues(self.d, beta0, None)
        ar, k, lr, strength = textbook.weak_iv_statistics(self.d, beta0)
        tails = subvector.pvalue(self.d, lambda _: ar, 3, None), textbook.clr_pvalue(k, 0, 1)
        return *tails, textbook.clr_pvalue(lr, strength, 3)

    def tests(self):
        res = self.res
        close(
            [t(BETA0).pvalue for t in (res.ar_test, res.k_test, res.clr_test)], self.pvalues(BETA0)
        )
        close(res.lr_test(BETA0).statistic, res.clr_test(BETA0).statistic)
        close(res.effective_clusters or 0, adjusted.calibration(self.d)[1] * self.robust)

    def sets(self):
        for j, name in enumerate(("ar", "k", "clr")):
            found = getattr(self.res, f"{name}_confidence_set")()
            if not any("cannot be tested" in note for note in found.notes):
                ends = np.ravel(found.intervals)
                close(
                    [self.pvalues(end)[j] for end in ends[np.isfinite(ends)][:2]], 0.05, rtol=1e-5
                )

    def control(self):
        moved = subvector.control_as_regressor(self.d, -1)
        expected = subvector.free_pvalue(moved, {0: 0.9}, 4 if self.robust else 3, None)
        close(self.res.ar_test({"w": 0.9}).pvalue, expected, rtol=1e-4)

    def restrictions(self):
        moved = subvector.control_as_regressor(self.d, -1)
        expected = subvector.free_pvalue(moved, {0: 0.9, 1: BETA0}, 4, None)
        close(self.res.ar_test(f"x + w = {BETA0} + 0.9, w - x = 0.9 - {BETA0}").pvalue, expected)

    def compliers(self):
        # Dask refuses before it looks at the treatment, so it needs no second fit.
        res = self.res if self.cell.design == "dask" else fit(self.cell, "I(x > 0)")
        found = res.compliers(["x2"]).to_frame().compliers["x2"]
        d, root = self.d, self.d.y / self.data.y.to_numpy()
        treated, w = (self.data.x > 0).to_numpy(), self.data.x2.to_numpy()
        centre = np.average(w, weights=root**2)
        outcome, regressor = root * (w - centre) * (treated - 0.5), root * treated
        if self.cell.method in JACKKNIVES:
            groups = self.data.g.to_numpy() if self.cell.cov == "cluster" else None
            params, _ = Jackknife(outcome, regressor, d.W, d.Z, groups).estimate(self.cell.method)
        else:
            params = textbook.kclass(textbook.Data(outcome, regressor[:, None], d.W, d.Z))[0]
        close(found, centre + params[-1])

    def overid(self):
        name = {"liml": "lr", "cue": "lr", "fuller": "lr_fuller"}.get(self.cell.method, "sargan")
        expected = textbook.overid(self.d, "hansen" if self.robust else name)
        if self.robust and self.cell.method == "cue":
            expected = gmm.cue(self.demeaned).j
        close(self.res.overid_test().statistic, expected)

    def c_tests(self):
        d = self.demeaned
        close(self.res.overid_test(suspect=["z2"]).statistic, gmm.c_statistic(d, [1]))
        close(self.res.exogeneity_test("c").statistic, gmm.endogeneity(d))

    def exogeneity(self):
        d = self.d
        added = replace(d, X=d.off_all @ d.X, W=np.hstack([d.W, d.X]))
        close(self.res.exogeneity_test().statistic, textbook.t_statistic(added, 0, 0) ** 2)

    def first_stage(self):
        d, first = self.d, self.res.first_stage()
        params, cov, _ = textbook.kclass(replace(d, y=d.X[:, 0], X=d.Z), 0)
        close(first.table.f["x"], params[-3:] @ np.linalg.solve(cov[-3:, -3:], params[-3:]) / 3)
        if self.robust:
            close(first.rank_test.statistic, diagnostics.kleibergen_paap(d)[0])

    def regressions(self):
        params, cov, _ = textbook.kclass(replace(self.d, X=self.d.Z), 0)
        found = self.res.reduced_form()
        close([found.params["z1"], found.bse["z1"]], [params[-3], np.sqrt(cov[-3, -3])])

    def sensitivity(self):
        gamma = self.res.exclusion_sensitivity("z1", 0.5).breakdown
        if abs(gamma) > 0:
            close(subvector.direct_effect_pvalue(self.d, 0, gamma, 0.5), 0.05, rtol=1e-5)

    def jackknife(self):
        close(self.res.jackknife_test(BETA0).statistic, self.leave_out.statistic(BETA0))
        close(self.res.first_stage().jackknife_f, self.leave_out.strength())
        ends = self.res.jackknife_confidence_set().intervals[0]
        close([self.leave_out.statistic(end) for end in ends], 3.841458820694124)

    def conditional_wald(self):
        method = {"kclass": KAPPA}.get(self.cell.method, self.cell.method)
        found = self.res.conditional_wald_test(BETA0).statistic
        # AMS07 estimate the variance with other degrees of freedom.
        close(found, textbook.t_statistic(self.d, method, BETA0) ** 2, rtol=0.05)

    def bootstrap(self):
        boot = self.res.bootstrap("REC", BETA0, **DRAWING)
        close(boot.statistics["ar"], textbook.weak_iv_statistics(self.d, BETA0)[0] / 3)
        if self.cell.method in ("gmm", "cue"):
            tsls = fit(self.cell._replace(method="tsls")).bootstrap("REC", BETA0, **DRAWING)
            close(boot.draws.drop(columns="wald"), tsls.draws.drop(columns="wald"))

    def wald_bootstrap(self, method="REC"):
        boot = self.res.bootstrap(method, BETA0, **DRAWING)
        boot.plot(Figure().subplots(), test="wald")  # this is refused if the test is absent
        usual = fit(self.cell) if self.is_cr3 else self.res
        close(boot.statistics["wald"], (usual.params["x"] - BETA0) / usual.bse["x"])
        assert 0.4 < boot.draws.wald.std() < 2.5

    def pairs(self):
        self.wald_bootstrap("pairs")

    def overid_bootstrap(self):
        found = self.res.overid_test("lr", bootstrap="LIML-ER", **DRAWING)
        close(found.statistic, textbook.overid(self.d, "lr", self.robust))

    def ks(self):
        assert self.res.weak_iv_ks(reps=400, outer_reps=0, rng=0).statistic < 0.2

    def residuals(self):
        close(self.res.fittedvalues + self.res.resid, sample().y)
        close(self.res.predict(sample()), self.res.fittedvalues)
        assert self.res.plot_first_stage(Figure().subplots()).axes[0].has_data()

    def reports(self):
        from maketables import ETable
        from stargazer.stargazer import Stargazer
        from statsmodels.iolib.summary2 import summary_col

        res, shown, rows = self.res, f"{self.res.params['x']:.3f}", weakiv.table_rows([self.res])
        assert shown in summary_col([res], float_format="%.3f", info_dict=rows).as_text()
        assert shown in Stargazer([res]).render_html()
        assert shown in ETable([res], custom_model_stats=rows).df.to_string()
        text = res.summary().as_text()
        assert len(text.split("\n")) < 45
        for remove_data in (False, True):
            res.save(file := io.BytesIO(), remove_data=remove_data)
            loaded = pickle.loads(file.getvalue())
            assert loaded.summary().as_text() == text
            close(loaded.predict(sample()[:3]), res.predict(sample()[:3]))


QUESTIONS = {
    "estimates": "Estimates",
    "tests": "AR, K, LR and CLR tests",
    "sets": "AR, K and CLR sets",
    "control": "AR for a control",
    "restrictions": "AR for restrictions",
    "overid": "Over-identification",
    "c_tests": "C tests",
    "exogeneity": "Durbin-Wu-Hausman",
    "first_stage": "First-stage statistics",
    "sensitivity": "Sensitivity",
    "reports": "Summaries, tables, `save`",
    "regressions": "`reduced_form`",
    "residuals": "Residuals and their plots",
    "compliers": "Compliers",
    "influence": "Influence",
    "lee": "Lee's errors",
    "jackknife": "Jackknife test and set",
    "conditional_wald": "Conditional Wald",
    "bootstrap": "REC and its kin for AR, K, LR and CLR",
    "wald_bootstrap": "REC and its kin for Wald",
    "pairs": "Pairs bootstrap",
    "overid_bootstrap": "Bootstrapped over-identification",
    "ks": "KS diagnostic",
}


def attempt(work):
    """The result in a list, or an empty list for a refusal that names a way out."""
    try:
        return [work()]
    except weakiv.Unavailable as refusal:
        assert WAY_OUT.search(refusal.way_out), refusal
        return []


def check(cell, questions=QUESTIONS):
    """The questions that the cell answers. Each answer has been checked."""
    import dask

    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        fits = [Checks(cell, res) for res in attempt(partial(fit, cell))]
        return {name for each in fits for name in questions if attempt(getattr(each, name))}


def covering():
    """A seeded choice of cells that holds each pair of settings."""
    rng, cells, seen = np.random.default_rng(0), [], set()
    for method, cov in product(ESTIMATORS, COVARIANCES):
        others = list(product(*SETTINGS[2:]))
        shuffled = (Cell(method, cov, *others[j]) for j in rng.permutation(len(others)))
        cells.append(max(shuffled, key=lambda c: len(set(combinations(c, 2)) - seen)))
        seen |= set(combinations(cells[-1], 2))
    return cells


def table(corner, columns, rows):
    lines = [[corner, *columns], ["---"] * (1 + len(columns))]
    lines += [[label, *("yes" if mark else "no" for mark in marks)] for label, marks in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def tables():
    """What each covariance allows, and then each estimator. Columns that agree are merged."""

    def merged(corner, found, labels):
        alike = {}
        for name, answered in found.items():
            alike.setdefault(frozenset(answered), []).append(name)
        rows = {}
        for key, label in labels.items():
            rows.setdefault(tuple(key in answered for answered in alike), []).append(label)
        listed = [("; ".join(names), marks) for marks, names in rows.items()]
        return table(corner, [", ".join(names) for names in alike.values()], listed)

    fits = {c: [m for m in ESTIMATORS if check(Cell(m, c), ["estimates"])] for c in COVARIANCES}

    def after_liml(cov, design):
        """Lee's errors belong to TSLS, which stands in for that question."""
        lee = check(Cell("tsls", cov, design=design), ["lee"])
        return check(Cell("liml", cov, design=design)) | lee

    by_cov = {cov: after_liml(cov, "dense") for cov in COVARIANCES}
    by_method = {m: check(Cell(m, "HC1")) | check(Cell(m, "nonrobust")) for m in ESTIMATORS}
    on_dask = {c: after_liml(c, "dask") for c in COVARIANCES}
    return [
        merged("Estimator", fits, {m: f"`{m}`" for m in ESTIMATORS}),
        merged("After LIML, or TSLS for Lee", by_cov, QUESTIONS),
        merged("After", by_method, QUESTIONS),
        merged("On Dask", on_dask, QUESTIONS),
    ]


def report(cell):
    failures = []
    for name in QUESTIONS:
        try:
            if not check(cell, [name]) and name == "estimates":
                break
        except Exception as error:
            failures.append(f"{tuple(cell)} {name}: {' '.join(repr(error).split())[:300]}")
    return failures


def failures_of(cell):
    try:
        wrong = check(cell) ^ availability.expected(cell)
    except Exception:
        return report(cell)
    return [f"{tuple(cell)} {name}: is not as available as it should be" for name in sorted(wrong)]


if __name__ == "__main__":
    if "--all" in sys.argv:
        jobs = (joblib.delayed(failures_of)(Cell(*cell)) for cell in product(*SETTINGS))
        failures = [line for lines in joblib.Parallel(-1)(jobs) for line in lines]
        sys.exit("\n".join(failures) or print("Every cell is right or refused."))
    print(*tables(), sep="\n\n")
