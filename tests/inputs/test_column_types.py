"""Columns of every type are read as the numbers or labels that they stand for."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from tests.inputs.compare import assert_same, blank
from tests.samples import BASE, fit
from weakiv import IVModel


def from_arrays(data, **options):
    data = data.assign(const=1.0)
    exog, instrument = data[["const", "w", "x"]], data[["const", "w", "z1", "z2"]]
    return IVModel(data.y, exog, instrument, missing="drop", **options).fit()


both_forms = pytest.mark.parametrize("read", [fit, from_arrays], ids=["formula", "arrays"])
each_role = pytest.mark.parametrize("column", ["y", "w", "x", "z1"])


def square(values):
    return values * values


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "float16", "float32", "Int8", ">i2"])
@pytest.mark.parametrize(
    "term", ["I(k**2)", "I(k * k * k)", "square(k)", "I(20 - k)", "k:h", "I(k**20 * ~(w > 0))"]
)
def test_narrow_numbers_do_not_overflow(data, dtype, term):
    data = data.assign(k=data.g + 100.0)
    formula = f"y ~ {term} + [x ~ z1 + z2]"
    narrow = data.astype({"k": dtype, "h": dtype})
    assert_same(fit(narrow, formula), fit(data, formula))


def test_wide_integers_do_not_overflow(data):
    data = data.assign(income=10_000 * (data.g + 1))
    expected = fit(data.assign(p=data.income.astype(float) ** 4), "y ~ p + [x ~ z1]")
    assert_same(fit(data, "y ~ I(income**4) + [x ~ z1]"), expected)
    assert_same(fit(data, "y ~ square(square(income)) + [x ~ z1]"), expected)


def test_integers_stay_whole_where_floats_would_not_do(data):
    prices = np.linspace(1, 2, 20) ** 3
    data = data.assign(p=prices[data.g], long=data.g + 2**60, r=(data.g + 2**60) % 10)
    for term, column in [("prices[g]", "p"), ("np.take(prices, g)", "p"), ("I(long % 10)", "r")]:
        assert_same(fit(data, f"y ~ {term} + [x ~ z1]"), fit(data, f"y ~ {column} + [x ~ z1]"))


def test_a_function_that_reads_integers_as_text_gets_integers(data):
    def digits(values):
        return values.astype(str).str[-1:].astype(float)

    assert_same(fit(data, "y ~ digits(g) + [x ~ z1]"), fit(data, "y ~ I(g % 10) + [x ~ z1]"))


@both_forms
@pytest.mark.parametrize("rows", [[], [3, 50]])
@pytest.mark.parametrize(
    "backend", ["numpy_nullable", pytest.param("pyarrow", marks=pytest.mark.extras)]
)
def test_nullable_columns(data, read, rows, backend):
    data = data.assign(w=data.g, z2=data.z2 > 0)
    nullable = data.convert_dtypes(dtype_backend=backend)
    for j, column in enumerate(["y", "w", "z2", "a", "q"]):
        nullable = blank(nullable, column, [row + j for row in rows])
    complete = data[nullable.notna().all(axis=1)]
    assert len(complete) == 200 - 5 * len(rows)
    assert_same(
        read(nullable, weights=nullable.a, absorb=nullable.q),
        read(complete, weights=complete.a, absorb=complete.q),
    )


@pytest.mark.parametrize("dtype", ["string", "category", object])
@pytest.mark.parametrize("term", ["q", "C(q)", "I(q == 'a')"])
def test_labels_with_missing_values(data, dtype, term):
    formula = f"y ~ {term} + [x ~ z1 + z2]"
    assert_same(fit(blank(data, "q", [0, 1]).astype({"q": dtype}), formula), fit(data[2:], formula))


CODINGS = {
    "bool": lambda v: v,
    "nullable": lambda v: v.astype("boolean"),
    "objects": lambda v: v.astype(object),
    "words": lambda v: v.map({False: "no", True: "yes"}),
    "ordered": lambda v: pd.Categorical.from_codes(v.astype(int), ["low", "high"]),
    "codes": lambda v: v.astype(int).map("{:02}".format),
}


@both_forms
@each_role
@pytest.mark.parametrize("coding", CODINGS)
def test_two_levels_are_zero_and_one(data, read, column, coding):
    high = data[column] > 0
    expected = read(data.assign(**{column: high.astype(float)}))
    assert_same(read(data.assign(**{column: CODINGS[coding](high)})), expected)


@both_forms
def test_the_summary_says_which_label_is_one(data, read):
    res = read(data.assign(y=np.where(data.y > 0, "won", "lost")))
    assert "is won, else 0" in str(res.summary())


@both_forms
def test_an_outcome_of_many_labels_is_refused(data, read):
    with pytest.raises(ValueError, match=r"'y' must be .*numeric.* 4 l"):
        read(data.assign(y=data.q))


@both_forms
@each_role
@pytest.mark.parametrize("convert", [str, lambda v: f" {v} "])
def test_numbers_as_text_are_numbers_with_a_warning(data, read, column, convert):
    with pytest.warns(UserWarning, match=rf"'{column}' holds digits .*C\({column}\).*to_numeric"):
        assert_same(read(data.assign(**{column: data[column].map(convert)})), read(data))
    assert_same(read(data.assign(**{column: data[column].map(Decimal)})), read(data))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("formula", ["y ~ {} + [x ~ z1]", "y ~ [x ~ {}]", "y ~ [x ~ z1:{}]"])
def test_digits_with_leading_zeros_are_categories(data, formula, dtype):
    data["fips"] = data.g.map("{:02}".format).astype(dtype)
    assert_same(fit(data, formula.format("fips")), fit(data, formula.format("C(g)")))
    with pytest.raises(ValueError, match="'w' must be numeric or have two levels"):
        from_arrays(data.assign(w=data.fips))


@both_forms
@pytest.mark.parametrize("column", ["y", "w", "x", "z1", "a"])
@pytest.mark.parametrize("stray", [".", "1,5", "", "12%", "refused"])
def test_stray_text_is_refused_with_an_example(data, read, column, stray):
    data[column] = data[column].map(str).mask(data.index == 7, stray)
    before = data.copy()
    with pytest.raises(ValueError, match=f"'{column}' is text .* such as '{stray}'"):
        read(data, weights=data.a)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("term", ["np.log(a)", "I(a * 2)", "center(a)", "I(a > 1)", "a:w"])
def test_stray_text_is_refused_inside_a_term(data, term):
    data["a"] = data.a.map(str).mask(data.index == 7, ".")
    with pytest.raises(ValueError, match=r"'a' is text .* such as '\.'"):
        fit(data, f"y ~ {term} + [x ~ z1]")


@pytest.mark.parametrize(
    ("label", "message"), [(".", "mark for a missing value"), ("a ", "differ only by spaces")]
)
def test_labels_in_disguise_are_refused(data, label, message):
    data.loc[7, "q"] = label
    for options in ({"formula": "y ~ q + [x ~ z1]"}, {"absorb": "q"}):
        with pytest.raises(ValueError, match=f"'q' .*{message}"):
            fit(data, **options)
    with pytest.raises(ValueError, match=f"'g' .*{message}"):
        fit(data.assign(g=data.q), cov="cluster")


def test_words_that_differ_by_case_draw_a_warning(data):
    data["q"] = data.q.map({"a": "north", "b": "south", "c": "east", "d": "North"})
    with pytest.warns(UserWarning, match="'North' and 'north'"):
        fit(data, absorb="q")


@pytest.mark.parametrize(
    "term",
    [
        "(zip == '03')",
        "(zip == code)",
        "zip.isin(codes)",
        "zip.map(table)",
        "(zip.astype(str).str[:2] == code)",
        "starts(zip)",
    ],
)
def test_digits_stay_text_where_they_meet_text(data, term):
    data["zip"] = data.g.map("{:02}".format)
    names = {
        "code": "03",
        "codes": ["03"],
        "table": {code: code == "03" for code in data.zip},
        "starts": lambda values: values.str.startswith("03"),
    }
    model = IVModel.from_formula(f"y ~ I(w + {term}) + [x ~ z1]", data, eval_env=names)
    assert_same(model.fit(), fit(data, "y ~ I(w + (g == 3)) + [x ~ z1]"))


def test_a_function_that_wants_text_gets_it(data):
    names = {"third": lambda values: values == "3"}
    model = IVModel.from_formula("y ~ third(g) + [x ~ z1]", data.astype({"g": str}), eval_env=names)
    assert_same(model.fit(), fit(data, "y ~ I(g == 3) + [x ~ z1]"))


@pytest.mark.filterwarnings("ignore:'g' holds digits")
@pytest.mark.parametrize("dtype", [int, str])
def test_a_function_that_needs_floats_gets_them(data, dtype):
    names, data = {"inverse": lambda values: values**-1}, data.assign(g=data.g + 1)
    model = IVModel.from_formula(
        "y ~ inverse(g) + [x ~ z1]", data.astype({"g": dtype}), eval_env=names
    )
    assert_same(model.fit(), fit(data, "y ~ I(1 / g) + [x ~ z1]"))


def test_a_sum_of_conditions_draws_a_warning(data):
    with pytest.warns(UserWarning, match="means 'or'"):
        fit(data, "y ~ I((w > 0) + (z3 > 0)) + [x ~ z1]")


def test_text_that_would_merge_as_numbers_stays_apart(data):
    codes = data.assign(q=data.q.map({"a": "1.1", "b": "1.10", "c": "2", "d": "3"}))
    assert_same(fit(codes, "y ~ C(q) + [x ~ z1]"), fit(data, "y ~ C(q) + [x ~ z1]"))


def test_measurements_stored_as_categories_are_refused(data):
    with pytest.raises(ValueError, match="'w' is a Categorical of 200 numbers"):
        fit(data.astype({"w": "category"}))
    with pytest.raises(ValueError, match="'w' has another label in each"):
        fit(data.assign(w=[f"person {j}" for j in range(200)]))


@pytest.mark.parametrize("term", ["q", "C(q)", "C(q, levels=list('eabcd'))"])
def test_unused_and_emptied_levels_disappear(data, term):
    formula = f"y ~ {term} + [x ~ z1 + z2]"
    spare = data.assign(q=pd.Categorical(data.q, list("eabcd")), y=data.y.mask(data.q == "a"))
    res = fit(spare, formula)
    assert [name[-5:] for name in res.params.index[1:-1]] == ["[T.c]", "[T.d]"]
    assert_same(res, fit(data[data.q != "a"], "y ~ q + [x ~ z1 + z2]"))


DATES = {
    "datetime": lambda t: t,
    "zoned": lambda t: t.dt.tz_localize("UTC"),
    "date": lambda t: t.dt.date,
    "period": lambda t: t.dt.to_period("D"),
    "timedelta": lambda t: t - t.min(),
    "text": lambda t: t.dt.strftime("%Y-%m-%d"),
}


@pytest.mark.parametrize("kind", DATES)
def test_dates_are_labels_but_not_numbers(data, kind):
    dates = DATES[kind](pd.Timestamp("2020-01-01") + pd.to_timedelta(data.g, "D"))
    for read in (fit, from_arrays):
        for column in ("y", "w", "x", "z1"):
            with pytest.raises(ValueError, match=f"'{column}' holds dates"):
                read(data.assign(**{column: dates}))
    for options in ({"formula": "y ~ C(g) + [x ~ z1]"}, {"absorb": "g"}, {"cov": "cluster"}):
        assert_same(fit(data.assign(g=dates), **options), fit(data, **options))


def test_converted_dates_are_numbers(data):
    dated = data.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.g, "D"))
    res = fit(dated, "y ~ I((t - t.min()).dt.days) + [x ~ z1]")
    assert_same(res, fit(data, "y ~ g + [x ~ z1]"))


@both_forms
@pytest.mark.parametrize("column", ["y", "w", "x", "z1", "a"])
def test_infinite_values_are_refused_with_their_count(data, read, column):
    data.loc[[3, 4], column] = [np.inf, -np.inf]
    with pytest.raises(ValueError, match=f"'{column}' is infinite in 2 rows"):
        read(data, weights=data.a)


@pytest.mark.parametrize("term", ["np.log(g)", "center(np.log(g))", "np.log(g):w"])
def test_the_log_of_zero_is_refused(data, term):
    with pytest.raises(ValueError, match=r"'np.log\(g\)' is infinite in 10 rows"):
        fit(data, f"y ~ {term} + [x ~ z1]")


@both_forms
@each_role
def test_a_huge_code_for_missing_is_refused(data, read, column):
    data.loc[7, column] = 8.988e307
    with pytest.raises(ValueError, match=f"'{column}' is of the order 9e"):
        read(data)


@both_forms
@pytest.mark.parametrize(("value", "message"), [(1j, "complex"), ([[1]] * 200, "lists")])
def test_other_kinds_of_value_are_refused(data, read, value, message):
    with pytest.raises(ValueError, match=f"'w' holds {message}"):
        read(data.assign(w=value))


@pytest.mark.parametrize("name", ["my w", "my.w", "class", "2w", "w-1990", "a~b|c"])
def test_awkward_names_work_in_quotes(data, name):
    renamed = data.rename(columns={"w": name})
    assert_same(fit(renamed, f'y ~ Q("{name}") + [x ~ z1 + z2]'), fit(data))


@pytest.mark.parametrize("name", ["my w", "my.w", "class", "2w", "a-b"])
def test_a_bare_awkward_name_points_to_quotes(data, name):
    with pytest.raises(ValueError, match=rf'Q\("{name}"\)'):
        fit(data.rename(columns={"w": name}), f"y ~ {name} + [x ~ z1 + z2]")


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ Wage + [x ~ z1]"},
        {"formula": "y ~ np.log(wgae) + [x ~ z1]"},
        {"formula": "y ~ w | wages | x ~ z1"},
        {"weights": "wag"},
        {"absorb": "wag"},
    ],
)
def test_a_misspelt_column_names_the_nearest(data, options):
    with pytest.raises(ValueError, match="Did you mean 'wage'"):
        fit(data.assign(wage=data.a), **options)


def test_repeated_column_names_matter_only_when_used(data):
    assert_same(fit(pd.concat([data, data.h], axis=1)), fit(data))
    for read in (fit, from_arrays):
        with pytest.raises(ValueError, match="several columns named 'w'"):
            read(pd.concat([data, data.w], axis=1))


def test_dicts_and_records(data):
    arrays = {name: data[name].to_numpy() for name in data}
    for other in (arrays, data.to_dict("list"), data.to_records()):
        assert_same(fit(other, cov="cluster"), fit(data, cov="cluster"))


@pytest.mark.parametrize("other", ["card.csv", None, np.ones((3, 3)), {"y": [1, 2], "x": [1]}])
def test_other_data_is_refused(other):
    with pytest.raises(ValueError, match="data must be"):
        fit(other)


@pytest.mark.extras
def test_polars(data):
    import polars as pl

    data = blank(blank(data, "q", [0]), "w", [1])
    frame = pl.from_pandas(data).with_columns(
        pl.col("q").cast(pl.Enum(list("abcd"))), unused=pl.struct("g", "h")
    )
    formula = "y ~ w + q + [x ~ z1 + z2]"
    res = fit(frame, formula, cov="cluster", weights=frame["a"])
    assert_same(res, fit(data, formula, cov="cluster", weights="a"))
    assert res.predict(frame[2:5]).tolist() == pytest.approx(res.fittedvalues.tolist()[:3])
    res = IVModel(frame["y"], frame["w", "x"], frame["w", "z1"], missing="drop").fit()
    assert_same(res, fit(data, "y ~ 0 + w + [x ~ z1]"))
    with pytest.raises(ValueError, match="collect"):
        fit(frame.lazy(), BASE)
