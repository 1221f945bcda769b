"""Values come back equal from their builtin form, and format 1's records are still read."""

import datetime as dt
import gzip
import io
import math
import pickle
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from tests.results import format_1
from weakiv._storage.plain import TAG, decode, encode


class BuiltinOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "builtins", f"{module}.{name} is not builtin"
        return super().find_class(module, name)


def stored(value):
    return decode(BuiltinOnly(io.BytesIO(pickle.dumps(encode(value)))).load())


DAYS = pd.date_range("2020-03-27", periods=4)
LABELS = [
    *(None, True, 2**70, 1.5, 2j, "é", b"a", range(3), (1, ("a", np.int8(2))), pd.NA, pd.NaT),
    *(np.float32(0.1), np.float64(0.1), np.bool_(True), np.str_("a"), np.datetime64("2020-01")),
    *(dt.date(1066, 10, 14), dt.time(1, 2, 3), dt.timedelta(-1, 2, 3), Decimal("1.10")),
    dt.datetime(2020, 1, 2, 3),
    dt.datetime(2020, 7, 1, tzinfo=dt.UTC).astimezone(format_1.dateutil_zone("Europe/Paris")),
    pd.Timestamp("2020-01-01 00:00:00.000000001", tz="Asia/Tokyo"),
    *(pd.Timestamp("2020"), pd.Timedelta(1), pd.Period("2020Q1"), pd.Interval(0, 1, "both")),
]
INDEXES = format_1.indexes() | {
    "empty": pd.Index([], dtype=object),
    "objects": pd.Index(["a", "b"], dtype=object, name=("a", dt.date(2020, 1, 1))),
    "decimal": pd.Index([Decimal("0.10"), Decimal(3)]),
    "bool": pd.Index([True, False]),
    "uint8": pd.Index([1, 2], dtype="uint8"),
    "string": pd.Index(["a", None], dtype="string"),
    "missing text": pd.Index(["a", np.nan]),
    "boolean": pd.Index([True, None], dtype="boolean"),
    "large": pd.Index([2**63 + 1, None], dtype="UInt64"),
    "ordered": pd.CategoricalIndex(["b", None], ["c", "b", "a"], ordered=True),
    "bins": pd.CategoricalIndex(pd.cut([1, 5], [0, 2, 9])),
    "zoned bins": pd.IntervalIndex.from_breaks(
        DAYS.tz_localize(format_1.dateutil_zone("Asia/Tokyo"))
    ),
    "zoneinfo": DAYS.tz_localize(ZoneInfo("Europe/Oslo")),
    "local": DAYS.tz_localize(tz.tzlocal()),
    "named offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=3), "CET")),
    "seconds": DAYS.as_unit("s").insert(1, pd.NaT),
    "month ends": pd.date_range("2020", periods=3, freq=pd.offsets.MonthEnd(2)),
    "weeks": pd.date_range("2020", periods=3, freq="W-TUE", tz="Europe/Oslo"),
    "relative": pd.date_range("2020", periods=3, freq=pd.DateOffset(months=1, days=1)),
    "holidays": pd.bdate_range("2020", periods=5, freq="C", holidays=["2020-01-03"]),
    "years": pd.PeriodIndex(["2020", None], freq="Y"),
    "months": pd.period_range("2020-01", periods=3, freq="2M"),
    "unused levels": pd.MultiIndex.from_product([["a", None], DAYS.date, pd.Categorical([1])])[2:],
}


@pytest.mark.parametrize("value", LABELS, ids=repr)
def test_single_values(value):
    found = stored({"in": [(value,)]})["in"][0][0]
    assert type(found) is type(value)
    assert found is value or (found == value and str(found) == str(value))


@pytest.mark.parametrize("name", INDEXES)
def test_indexes_and_columns(name):
    index = INDEXES[name]
    found = stored(index)
    pd.testing.assert_index_equal(found, index, exact=True)
    assert list(map(repr, found.dropna())) == list(map(repr, index.dropna()))
    assert getattr(found, "freq", None) == getattr(index, "freq", None)
    frame = index.to_frame()
    pd.testing.assert_frame_equal(stored(frame), frame, check_exact=True)
    pd.testing.assert_series_equal(stored(frame.iloc[:, 0]), frame.iloc[:, 0], check_exact=True)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(),
        pd.DataFrame(index=list("ab")),
        pd.DataFrame([[1, "a", 2.0]] * 2, index=[0, 0], columns=["x", "x", 3]),
        pd.DataFrame({"mixed": pd.Series([*LABELS, [1, 2], {DAYS[0]: 1}], dtype=object)}),
        pd.DataFrame({"stamps": pd.Series(list(DAYS), dtype=object)}),
        pd.DataFrame({"sparse": pd.arrays.SparseArray([0, 0, 3])}),
        pd.DataFrame({"half": np.ones(2, "f2"), "nullable": pd.array([1, None], "Float32")}),
    ],
)
def test_frames(frame):
    found = stored(frame)
    assert list(found.dtypes) == list(frame.dtypes)
    assert (list(found.index), list(found.columns)) == (list(frame.index), list(frame.columns))
    assert repr(list(found.itertuples(name=None))) == repr(list(frame.itertuples(name=None)))


@pytest.mark.extras
def test_arrow_columns():
    import pyarrow as pa

    columns = {
        pa.int64(): 2**60 + 1,
        pa.string(): "a",
        pa.date32(): dt.date(2020, 1, 1),
        pa.decimal128(5, 2): Decimal("1.10"),
        pa.timestamp("ns", "Europe/Oslo"): pd.Timestamp(1, tz="Europe/Oslo"),
        pa.list_(pa.int8()): [1, 2],
    }
    frame = pd.DataFrame(
        {str(k): pd.array([v, None], pd.ArrowDtype(k)) for k, v in columns.items()}
    )
    pd.testing.assert_frame_equal(stored(frame), frame, check_exact=True)


@pytest.mark.parametrize(
    "dtype", ["?", ">i4", "u8", ">f8", "c16", "U3", "S2", "M8[D]", "O", "i4,f8"]
)
@pytest.mark.parametrize("shape", [(), (0, 2), (2, 3)])
def test_arrays(dtype, shape):
    array = np.arange(math.prod(shape)).reshape(shape).astype(dtype).T
    found = stored(array)
    assert_array_equal(found, array)
    assert (found.shape, found.dtype) == (array.shape, array.dtype.newbyteorder("="))
    assert found.flags.writeable


def test_bytes_are_little_endian_and_never_long_doubles():
    expected = {TAG: "array", "dtype": "<f8", "shape": (1,), "items": b"\0\0\0\0\0\0\xf0\x3f"}
    assert encode(np.ones(1, ">f8")) == encode(np.ones(1, np.longdouble)) == expected
    assert type(stored(np.longdouble(1))) is np.float64


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dia", "dok", "bsr"])
def test_sparse_matrices(layout, kind):
    matrix = getattr(sparse, f"{layout}_{kind}")(np.eye(3, 4, dtype="f4"))
    found = stored(matrix)
    assert (type(found), found.dtype) == (type(matrix), matrix.dtype)
    assert_array_equal(found.toarray(), matrix.toarray())


class Point:
    def __init__(self, place=None):
        self.place = place

    def __str__(self):
        return "a point"


def test_other_objects_are_text_in_a_column_and_else_the_callers():
    found = stored(pd.Series([Point(), (1, Point())], name=Point()))
    assert [found.name, *found] == ["a point", "a point", (1, "a point")]
    with pytest.raises(TypeError, match="Point"):
        encode([Point()])
    record = encode([Point(Point(DAYS))], lambda point: {TAG: "point", "place": point.place})
    with pytest.raises(ValueError, match="'point'"):
        decode(record)
    (point,) = decode(record, lambda kind, fields: {"point": Point}[kind](**fields))
    assert point.place.place.equals(DAYS)


def test_an_unknown_zone_keeps_the_instants_and_says_so():
    record = encode(DAYS.tz_localize("Europe/Oslo").array) | {"zone": "Mars/Olympus"}
    with pytest.warns(UserWarning, match="Mars/Olympus"):
        assert list(decode(record)) == list(DAYS.tz_localize("Europe/Oslo"))


class Undecoded(pickle.Unpickler):
    def find_class(self, module, name):
        if name == "restore":
            return lambda version, state: state
        return super().find_class(module, name)


@pytest.fixture(scope="module")
def released():
    """The records in an object that 0.1.0 stored, by kind."""
    cases = pickle.loads(gzip.decompress(format_1.FILE.read_bytes()))

    def records(case):
        found = {}
        decode(Undecoded(io.BytesIO(cases[case][0])).load(), found.__setitem__)
        return found

    return records


@pytest.mark.parametrize("name", [name for name in format_1.indexes() if name != "date"])
def test_released_indexes(released, name):
    found, index = released(f"index, {name}")["rows"]["index"], INDEXES[name]
    assert list(map(str, found)) == list(map(str, index))
    assert found.names == index.names
    assert str(getattr(found, "tz", None)) == str(getattr(index, "tz", None))


@pytest.mark.parametrize(("unit", "text"), [("A-DEC", "2020"), ("2H", "2020-01-01 04:00")])
def test_periods_that_an_older_pandas_named(unit, text):
    level = {"values": [text], "dtype": f"period[{unit}]", "name": None}
    assert str(decode({TAG: "index", "levels": [level]})[0]) == text


def long_doubles(words, size=16):
    items = b"".join(word.to_bytes(size, "little") for word in words)
    return decode({TAG: "array", "dtype": f"<f{size}", "shape": (len(words),), "items": items})


def bits(value, point, explicit_one):
    """The layout of both formats: sign, 15 bits of exponent, digits."""
    fraction, exponent = math.frexp(abs(value))
    digits, width = int(fraction * 2 ** (point + 1)), point + explicit_one
    return ((value < 0) * 2**15 + (exponent + 16382) * bool(value)) << width | digits % 2**width


SIZES = st.floats(1e-30, 1e30) | st.floats(-1e30, -1e-30) | st.integers(-(10**6), 10**6)
# What x86 leaves in the six unused bytes: nothing, or part of an address.
PADDING = st.sampled_from([0, 0x7F56_8FF7, 2**48 - 1])


@pytest.mark.filterwarnings("ignore:This file of weakiv 0.1.0")
@given(st.lists(SIZES, min_size=1, max_size=3), PADDING)
def test_long_doubles_of_either_processor(values, padding):
    assert_array_equal(long_doubles([bits(v, 63, True) | padding << 80 for v in values]), values)
    assert_array_equal(long_doubles([bits(v, 63, True) for v in values], 12), values)
    assert_array_equal(long_doubles([bits(v, 112, False) for v in values]), values)


def test_known_long_doubles():
    assert long_doubles([0x4000_C90F_DAA2_2168_C235]) == math.pi
    assert long_doubles([0x4000_921F_B544_42D1_8469_898C_C517_01B8]) == math.pi


@pytest.mark.skipif(np.finfo(np.longdouble).nmant != 63, reason="needs an x86 processor")
def test_a_doubtful_reading_of_another_processors_file_is_announced():
    with pytest.warns(UserWarning, match="Arm"):
        assert long_doubles([bits(84647, 112, False)]) == 84647
    with pytest.warns(UserWarning, match="x86"):
        assert long_doubles([bits(0.1, 63, True) | 0x3FE5_5555_5555 << 80]) == 0.1
    assert decode([np.longdouble(1) / 3]) == [1 / 3]
