import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import weakiv
from tests.samples import base_data, fit
from weakiv import simulate
from weakiv._report.plots import literal

PLOTS = {
    "pvalues": lambda res, ax: res.plot_pvalues(ax),
    "first stage": lambda res, ax: res.plot_first_stage(ax),
    "reduced form": lambda res, ax: res.plot_reduced_form(ax),
    "bootstrap clr": lambda res, ax: res.bootstrap(reps=199, rng=0).plot(ax),
    "bootstrap wald": lambda res, ax: res.bootstrap(reps=199, rng=0).plot(ax, test="wald"),
    "bootstrap ar": lambda res, ax: res.bootstrap(reps=199, rng=0).plot(ax, test="ar"),
    "pairs": lambda res, ax: res.bootstrap("pairs", reps=99, rng=0).plot(ax),
    "ks": lambda res, ax: res.weak_iv_ks(reps=999, outer_reps=0, rng=0).plot(ax),
    "sets": lambda res, ax: weakiv.plot_confidence_sets(
        [res.ar_confidence_set(), res.k_confidence_set(), res.ar_confidence_set(0.999)], ax
    ),
}


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize(("strength", "cov"), [(0.0, "nonrobust"), (1.0, "cluster")])
def test_each_plot_is_labelled_and_finite(plot, strength, cov):
    # Between dollar signs, matplotlib would fail to typeset this name.
    data = base_data(strength=strength).rename(columns={"x": "$a^^b$"})
    res = fit(data, 'y ~ w + [Q("$a^^b$") ~ z1 + z2]', cov=cov)
    figure, ax = plt.subplots()
    assert PLOTS[plot](res, ax) is figure
    figure.canvas.draw()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
    assert np.ptp(ax.get_xlim()) < 300


def test_the_curves_are_the_tests(data):
    res = fit(data, cov="HC1")
    lines = {line.get_label(): line for line in res.plot_pvalues().axes[0].lines}
    for label, test in (("AR", res.ar_test), ("K", res.k_test), ("CLR", res.clr_test)):
        for beta0, pvalue in lines[label].get_xydata()[::97]:
            assert test(beta0).pvalue == pytest.approx(pvalue, rel=1e-8)


def test_the_slopes_give_tsls(data):
    res = fit(data, weights="a")
    slopes = []
    for figure in (res.plot_reduced_form(), res.plot_first_stage()):
        across, up = np.diff(figure.axes[0].lines[-1].get_xydata(), axis=0)[0]
        slopes.append(up / across)
    assert slopes[0] / slopes[1] == pytest.approx(res.params["x"])


def test_unbounded_sets_have_arrows():
    found = fit(base_data(strength=0)).ar_confidence_set()
    markers = {line.get_marker() for line in weakiv.plot_confidence_sets([found]).axes[0].lines}
    assert not found.bounded
    assert {"<", ">"} <= markers


NAMES = ["50%_x", "_first", "my_k, more", "$a^^b$"]


def shown(texts):
    return [text.get_text().replace(r"\$", "$").strip() for text in texts]


def test_a_users_labels_stay_text_in_the_laboratorys_plot():
    table = simulate.rejection_rates([simulate.Design(a=a) for a in (1, 2)], reps=20, rng=0)
    table = pd.concat([table.assign(case=name) for name in NAMES])
    lines = simulate.plot(table, "ar", "a")
    dots = simulate.plot(table[table.a == 1], "ar")
    across = simulate.plot(
        table.rename(columns={"ar": NAMES[3], "ar_se": f"{NAMES[3]}_se"}), x="case"
    )
    for figure in (lines, dots, across):
        figure.canvas.draw()
    assert shown(lines.axes[0].get_legend().get_texts()) == NAMES
    assert shown(dots.axes[0].get_xticklabels()) == NAMES
    assert shown(across.axes[0].get_xticklabels()) == sorted(NAMES)


def test_the_laboratorys_own_names_are_spelt_out_beside_any_setting():
    table = simulate.coverage(simulate.Design(), sets=["wald_tsls"], reps=20, rng=0)
    table = pd.concat([table.assign(run=pd.Period(year)) for year in ("2001", "2002")])
    ax = simulate.plot(table, "two_rays").axes[0]
    assert ax.get_ylabel() == "two rays"
    assert shown(ax.get_xticklabels()) == ["run = 2001", "run = 2002"]


def test_labels_follow_matplotlibs_text_settings():
    with plt.rc_context({"text.usetex": True}):
        assert literal("50%_x") == r"50\%\_x"
    with plt.rc_context({"text.parse_math": False}):
        assert literal("$x$") == "$x$"
