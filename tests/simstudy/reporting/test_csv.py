"""Our writer of CSV, against that of pandas."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy.reporting.documents import csv_file, to_csv

TEXTS = st.text('ab ,"\n\r\t=+-@%nå\0', max_size=4) | st.just("nan")
INTEGERS = st.integers(-(2**62), 2**62)
COLUMNS = [
    (st.floats() | st.sampled_from([0.0, -0.0]), "float64"),
    (st.floats(width=32), "float32"),
    (st.floats() | st.none(), "Float64"),
    (INTEGERS, "int64"),
    (st.integers(0, 99), "int8"),
    (INTEGERS | st.none(), "Int64"),
    (st.booleans(), "bool"),
    (TEXTS, object),
    (TEXTS, None),
    (TEXTS | st.none(), None),
    (st.sampled_from(["a", "=b", "c,d", None]), "category"),
    (st.floats() | st.integers(0, 9), object),
    (TEXTS | st.floats() | st.booleans() | st.integers(0, 1) | st.none(), object),
]


@st.composite
def tables(draw):
    rows = draw(st.integers(0, 5))
    columns = {}
    for name in draw(st.lists(TEXTS, min_size=1, max_size=4, unique=True)):
        values, dtype = draw(st.sampled_from(COLUMNS))
        columns[name] = pd.Series(draw(st.lists(values, min_size=rows, max_size=rows)), dtype=dtype)
    return pd.DataFrame(columns)


def by_pandas(table):
    def guarded(value):
        is_formula = isinstance(value, str) and (
            value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r"))
        )
        return f"'{value}" if is_formula else value

    table = table.copy()
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].map(guarded)
    return table.to_csv(index=False, lineterminator="\n", float_format="%.10g")


@settings(max_examples=200)
@given(tables())
def test_any_table_is_written_as_pandas_writes_it(table):
    assert to_csv(table) == by_pandas(table)
    assert csv_file(table) == by_pandas(table).encode()


def test_a_table_of_several_blocks():
    random = np.random.default_rng(1)
    values = random.normal(size=20_000) * 10.0 ** random.integers(-12, 14, 20_000)
    table = pd.DataFrame(
        {
            "estimator": random.choice(["a", "-b", "c, d"], len(values)),
            "value": np.where(values > 1e9, np.nan, values),
            "n": np.arange(len(values)),
        }
    ).iloc[::-1]
    assert to_csv(table).splitlines() == by_pandas(table).splitlines()
