import gzip
import io
import zipfile

import pandas as pd
import pytest

from cvxmsbp.data import read_returns
from cvxmsbp.data.readers import files
from cvxmsbp.errors import DataError, InputError

TEXT = "Date,トヨタ\n2021-01-04,10\n2021-01-05,11\n"
PRICES = pd.DataFrame({"A": [1.125, 1.35]}, pd.to_datetime(["2021-01-04", "2021-01-05"]))


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name)
    return content.getvalue()


def archive():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as file:
        file.writestr("prices.csv", TEXT)
    return content.getvalue()


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_wide_encodings_are_recognised(write, encoding):
    assert list(read_returns(write(TEXT.encode(encoding)))) == ["トヨタ"]


def test_other_encodings_can_be_named(write):
    path = write(TEXT.encode("shift_jis"))
    assert list(read_returns(path, encoding="shift_jis")) == ["トヨタ"]
    with pytest.raises(InputError, match="not known"):
        read_returns(path, encoding="japanese")


def test_the_only_sheet_with_a_table_is_read(write):
    path = write(workbook(Cover=pd.DataFrame(), Prices=PRICES))
    assert read_returns(path).iloc[0, 0] == pytest.approx(0.2)
    assert read_returns(path, decimal=",").iloc[0, 0] == pytest.approx(0.2)


def test_several_sheets_need_a_choice(write):
    path = write(workbook(Old=PRICES, New=PRICES.add_prefix("New ")))
    with pytest.raises(DataError, match="sheet= to choose among the sheets Old, New"):
        read_returns(path)
    assert list(read_returns(path, sheet="New")) == ["New A"]


def test_a_workbook_without_openpyxl_names_the_extra(write, monkeypatch):
    monkeypatch.setattr(files, "find_spec", lambda name: None)
    with pytest.raises(DataError, match=r"cvxmsbp\[excel\]"):
        read_returns(write(workbook(Prices=PRICES)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(TEXT.encode())[:-12], "cut short"),
        (b"PK\x03\x04 and no more", "damaged"),
        (archive(), "Unpack"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (b"PAR1\x00\x01\x02", "not utf-8"),
    ],
    ids=["gzip", "xlsx", "zip", "xls", "binary"],
)
def test_unreadable_files_are_explained(write, content, message):
    with pytest.raises(DataError, match=message):
        read_returns(write(content))


def test_a_wrong_path_is_explained(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(DataError, match="cannot be opened"):
            read_returns(path)
    with pytest.raises(InputError, match="not a DataFrame"):
        read_returns(PRICES)


def test_the_size_limit_applies_after_decompression(write, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 8000)
    text = (TEXT + "\n" * 9000).encode()
    for content in (text, gzip.compress(text), workbook(Prices=PRICES)):
        with pytest.raises(DataError, match="after decompression"):
            read_returns(write(content))


def test_the_cell_limit_covers_what_a_long_table_spreads_to(write, monkeypatch):
    monkeypatch.setattr(files, "MAX_CELLS", 100)
    rows = [f"2021-01-{day:02},A{day},10" for day in range(1, 21)]
    with pytest.raises(DataError, match="20 rows by 20 columns"):
        read_returns(write(" / ".join(["date,ticker,close", *rows])))
    with pytest.raises(DataError, match="limit of 100 cells"):
        read_returns(write(TEXT + "," * 50))
