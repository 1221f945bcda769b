"""Card's data, saved as people save it: the same fit, or a message that names the cause."""

import io

import pandas as pd
import pytest

from tests.inputs.compare import assert_same
from tests.samples import fit
from weakiv import datasets

FORMULA = "np.log(wage) ~ I(exper**2) + lwage0 + IQ + região + [educ ~ nearc2 + nearc4]"


@pytest.fixture(scope="module")
def card():
    card = datasets.load_card()[:600]
    return card[["educ", "exper", "nearc2", "nearc4"]].assign(
        wage=card.wage * 3.0,
        lwage0=card.lwage.shift().round(4),
        região=card.south.map({0: "Nörd", 1: "Süd"}),
        IQ=card.IQ,
    )


def csv(card, encoding="utf-8", **options):
    return io.BytesIO(card.to_csv(index=False, **options).encode(encoding))


@pytest.mark.parametrize(
    ("write", "read"),
    [
        ({}, {}),
        ({}, {"dtype": str}),
        ({}, {"dtype_backend": "numpy_nullable"}),
        ({"encoding": "utf-8-sig", "lineterminator": "\r\n"}, {}),
        ({"encoding": "cp1252", "quoting": 1}, {"encoding": "cp1252"}),
        ({"encoding": "utf-16", "sep": "\t"}, {"encoding": "utf-16", "sep": "\t"}),
        ({"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}),
        ({"na_rep": "NA"}, {}),
        ({"na_rep": "."}, {"na_values": "."}),
    ],
)
@pytest.mark.filterwarnings("ignore:.* holds digits as text")
def test_csv_read_rightly(card, write, read):
    assert_same(fit(pd.read_csv(csv(card, **write), **read), FORMULA), fit(card, FORMULA))


@pytest.mark.parametrize(
    ("write", "read", "message"),
    [
        ({"sep": ";"}, {}, "'wage' is not a column.* sep=';'"),
        ({"sep": "\t"}, {}, r"'wage' is not a column.* sep='\\t'"),
        ({"sep": " "}, {}, "'wage' is not a column.* sep="),
        ({"sep": ";", "decimal": ","}, {"sep": ";"}, "'wage' is text.* decimal=','"),
        ({"na_rep": "."}, {}, r"'lwage0' is text.* na_values=\['\.'\]"),
        ({"na_rep": "#DIV/0!"}, {}, "'lwage0' is text.* na_values"),
        ({"header": False}, {}, "'wage' is not a column.* header"),
        ({"encoding": "utf-16"}, {"encoding": "latin-1"}, "'wage' is not a column.*utf-16"),
        ({}, {"encoding": "latin-1"}, "'região' is not a column.* encoding='utf-8'"),
    ],
)
def test_csv_misread(card, write, read, message):
    with pytest.raises(ValueError, match=message):
        fit(pd.read_csv(csv(card, **write), **read), FORMULA)


@pytest.mark.parametrize(
    ("style", "remedy"), [("{:,.0f}", "thousands=','"), ("${:.0f}", "Remove the symbols")]
)
def test_formatted_numbers(card, style, remedy):
    with pytest.raises(ValueError, match=f"'wage' is text.*{remedy}"):
        fit(pd.read_csv(csv(card.assign(wage=card.wage.map(style.format)))), FORMULA)


def test_lines_around_and_within_the_table(card):
    text = card.to_csv(index=False, lineterminator="\n")
    header, body = text.split("\n", 1)
    for changed, message in [
        (text + text, "header row is repeated"),
        ("Card (1995)" + "," * 7 + "\n" + text, "header row was missed"),
        (text.replace(",", ", "), "spaces around it"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(pd.read_csv(io.StringIO(changed)), FORMULA)
    shifted = pd.read_csv(io.StringIO(header + "\n" + body.replace("\n", ",\n")))
    with pytest.warns(UserWarning, match="index_col=False"):
        fit(shifted, "exper ~ [educ ~ nearc2]")


def test_a_row_of_totals_draws_a_warning(card):
    totalled = pd.concat([card, card.sum(numeric_only=True).to_frame().T], ignore_index=True)
    with pytest.warns(UserWarning, match="'educ' is the sum of all the others"):
        fit(totalled, "np.log(wage) ~ [educ ~ nearc4]")


def through_stata(card, **options):
    file = io.BytesIO()
    card.to_stata(file, write_index=False, version=118, **options)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def test_stata(card):
    narrow = card.astype({"exper": "int8", "educ": "int8", "wage": "float32", "região": "category"})
    loaded = through_stata(narrow, value_labels={"nearc4": {0: "far", 1: "close"}})
    assert loaded.exper.dtype == "int8"
    assert_same(fit(loaded, FORMULA), fit(card, FORMULA))


def test_stata_labels_on_some_values(card):
    loaded = through_stata(card, value_labels={"educ": {12: "high school"}})
    with pytest.raises(ValueError, match=r"'educ' is a Categorical.*convert_categoricals=False"):
        fit(loaded, FORMULA)


@pytest.mark.extras
def test_excel(card, tmp_path):
    card.to_excel(tmp_path / "card.xlsx", index=False, na_rep="-")
    loaded = pd.read_excel(tmp_path / "card.xlsx", na_values="-")
    assert_same(fit(loaded, FORMULA), fit(card, FORMULA))
    with pytest.raises(ValueError, match=r"'lwage0' is text.*na_values=\['-'\]"):
        fit(pd.read_excel(tmp_path / "card.xlsx"), FORMULA)


@pytest.mark.extras
@pytest.mark.parametrize("options", [{}, {"dtype_backend": "pyarrow"}])
def test_parquet(card, tmp_path, options):
    card.astype({"exper": "int8", "região": "category"}).to_parquet(tmp_path / "card.parquet")
    loaded = pd.read_parquet(tmp_path / "card.parquet", **options)
    assert_same(fit(loaded, FORMULA), fit(card, FORMULA))
