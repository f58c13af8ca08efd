import datetime

import numpy as np
import pandas as pd
import pytest

from cvxmsbp._notes import Notes, row_label
from cvxmsbp.data.quality import checked_returns
from cvxmsbp.errors import DataError

DATES = pd.date_range("2021-01-04", periods=4)
RETURNS = pd.DataFrame({"A": [0.001, -0.002, np.nan, 0.003], (1, 2): [0.01, 0, 0.02, 0]}, DATES)


def check_returns(table):
    notes = Notes()
    checked = checked_returns(table, notes)
    notes.emit()
    return checked


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.tz_localize("Asia/Tokyo"),
        DATES + pd.Timedelta(hours=16),
        DATES.to_period("D"),
        DATES.strftime("%Y-%m-%d"),
        DATES.strftime("%Y-%m-%dT23:00:00-05:00"),
        DATES.date,
    ],
)
def test_any_dated_index_becomes_naive_and_sorted(index):
    checked = check_returns(RETURNS.set_axis(index)[::-1])
    assert list(checked.index) == list(DATES)
    assert list(checked.columns) == ["A", (1, 2)]
    np.testing.assert_equal(checked.to_numpy(), RETURNS.to_numpy())


@pytest.mark.parametrize("dtype", ["float64", "Float64", object])
def test_the_result_is_a_float_copy(dtype):
    table = RETURNS.astype(dtype)
    checked = check_returns(table)
    pd.testing.assert_frame_equal(checked, RETURNS, check_freq=False)
    checked.iloc[0, 0] = 0.5
    assert table.iloc[0, 0] == 0.001


def test_undated_rows_keep_their_labels_and_order():
    assert list(check_returns(RETURNS.to_numpy()).index) == [0, 1, 2, 3]
    labels = ["T8", "T9", "T10", "T11"]
    assert list(check_returns(RETURNS.set_axis(labels)).index) == labels


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (RETURNS.assign(A=[0, "x", 0, 0]), "A at 2021-01-05 is 'x'"),
        (RETURNS.assign(A=[0, np.inf, 0, 0]), "A at 2021-01-05 is inf"),
        (RETURNS.assign(A=[0, -1.1, 0, 0]), "A at 2021-01-05 is -1.1, .* Correct it"),
        (RETURNS.assign(A=[0.5, -1.2, 0.8, -0.3]), "look like percents"),
        (RETURNS.reset_index(), "Dates belong in the index"),
        (RETURNS.set_axis(["A", "A"], axis=1), "column is called A"),
        (RETURNS.set_axis(DATES[[0, 1, 1, 2]]), "dated 2021-01-05"),
        (RETURNS.set_axis([*DATES[:3], pd.NaT]), "row 3 is 'NaT'"),
        (RETURNS.set_axis(DATES.strftime("%d/%m/%Y")), "to_datetime"),
        (RETURNS.iloc[:0], "empty"),
        (np.zeros(3), "2-D"),
        ("prices.csv", "read_returns"),
    ],
)
def test_faults_are_named(table, message):
    with pytest.raises(DataError, match=message):
        check_returns(table)


@pytest.mark.parametrize(
    ("values", "what"),
    [([50, 51], "prices"), ([1.01, 0.99], "prices or gross"), ([0.5, -0.4], "percents")],
)
def test_other_units_are_refused_even_in_one_column(values, what):
    table = pd.DataFrame({"A": values * 20, "B": 0.01}, pd.bdate_range("2021", periods=40))
    with pytest.raises(DataError, match=f"of A look like {what}"):
        check_returns(table)


def test_row_label():
    assert row_label(DATES[0]) == row_label(datetime.date(2021, 1, 4)) == "2021-01-04"
    assert row_label(np.int64(7)) == "row 7"
