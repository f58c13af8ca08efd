import gzip
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

from cvxmsbp.data import read_groups, read_returns, read_views
from cvxmsbp.data.readers.cells import excel, grid, parquet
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
    monkeypatch.setattr(excel, "find_spec", lambda name: None)
    with pytest.raises(DataError, match=r"cvxmsbp\[excel\]"):
        read_returns(write(workbook(Prices=PRICES)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(TEXT.encode())[:-12], "cut short"),
        (b"PK\x03\x04 and no more", "damaged"),
        (archive(), "Unpack"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (b"PAR1\x00\x01\x02", "damaged or cut short"),
        (b"\x89PNG\x00\x01\x02", "not utf-8"),
        (b" 3\n .0015 .041\n .004 .039\n 1 2 .55\n", "not a table"),
    ],
    ids=["gzip", "xlsx", "zip", "xls", "parquet", "binary", "spaces"],
)
def test_unreadable_files_are_explained(write, content, message):
    with pytest.raises(DataError, match=message):
        read_returns(write(content))


def test_a_wrong_path_is_explained(tmp_path):
    with pytest.raises(DataError, match="cannot be opened"):
        read_returns(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="folder has no file"):
        read_returns(tmp_path)
    with pytest.raises(InputError, match="not a DataFrame"):
        read_returns(PRICES)


def test_the_size_limit_applies_after_decompression(write, monkeypatch):
    monkeypatch.setattr(grid, "MAX_BYTES", 8000)
    monkeypatch.setattr(excel, "MAX_WORKBOOK_BYTES", 8000)
    text = (TEXT + "\n" * 9000).encode()
    for content in (text, gzip.compress(text), workbook(Prices=PRICES)):
        with pytest.raises(DataError, match="after decompression"):
            read_returns(write(content))


def test_the_cell_limit_covers_what_a_long_table_spreads_to(write, monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 100)
    rows = [f"2021-01-{day:02},A{day},10" for day in range(1, 21)]
    with pytest.raises(DataError, match="20 rows by 20 columns"):
        read_returns(write(" / ".join(["date,ticker,close", *rows])))
    with pytest.raises(DataError, match="limit of 100 cells"):
        read_returns(write(TEXT + "," * 50))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("甲乙银行", "gbk"),
        ("万科A", "gbk"),
        ("トヨタ", "cp932"),
        ("삼성전자", "cp949"),
        ("台積電", "big5"),
        ("Газпром", "cp1251"),
        ("Żywiec", "cp1250"),
        ("ΟΠΑΠ", "cp1253"),
    ],
)
def test_another_encoding_is_refused_or_the_assumed_one_is_named(write, name, encoding):
    path = write(TEXT.replace("トヨタ", name).encode(encoding))
    try:
        told = " ".join(read_returns(path).attrs["notes"])
    except DataError as error:
        told = str(error)
    assert "encoding=" in told
    assert list(read_returns(path, encoding=encoding)) == [name]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "name",
    [
        "Kurs €",
        "AÇÚCAR",
        "Société Générale",
        "Ørsted",
        "L\u2019Oréal",
        "Ação",
        "Öl (€)",
        "Fonds à 5°",
        "S&P®",
    ],
)
def test_western_text_gives_no_warning(write, name, encoding):
    assert list(read_returns(write(TEXT.replace("トヨタ", name).encode(encoding)))) == [name]


def test_formatted_empty_cells_do_not_count_toward_the_limit(write, monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 100)
    book = openpyxl.load_workbook(io.BytesIO(workbook(Prices=PRICES)))
    book.active["XFD5000"].number_format = "0.00"
    book.save(path := write(b"", "prices.xlsx"))
    assert read_returns(path).iloc[0, 0] == pytest.approx(0.2)
    book.active["C5000"] = "a remark"
    book.save(path)
    with pytest.raises(DataError, match="limit of 100 cells"):
        read_returns(path)


def sheet(write, *rows, percent=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place in percent:
        book.active[place].number_format = "0.0%"
    book.save(path := write(b"", "book.xlsx"))
    return path


def rewritten(content, old, new):
    changed = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as plain,
        zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as out,
    ):
        for name in plain.namelist():
            out.writestr(name, plain.read(name).replace(old, new))
    return changed.getvalue()


@pytest.mark.parametrize(
    ("reader", "rows", "message"),
    [
        (read_returns, [("Date", "A"), ("2021-01-04", 10), ("2021-01-05", "#DIV/0!")], "#DIV/0!"),
        (read_views, [("Ticker", "View"), ("A", 0.08), ("B", "#REF!")], r"B \(row 3\) is '#REF!'"),
        (read_views, [("Ticker", "Price", "View"), ("A", 0.5, "#NAME?")], "#NAME"),
        (read_views, [("Ticker", "View"), ("A", 0.08), ("#REF!", 0.05)], "row 3 has #REF!"),
        (read_views, [("Ticker", "View"), ("A", 0.08), ("B", "=0.02+0.03")], "B3 is a formula"),
        (read_groups, [("Ticker", "Sector"), ("A", "Oil"), ("B", "#VALUE!")], "row 3 has #VALUE!"),
    ],
)
def test_a_broken_cell_is_refused(write, reader, rows, message):
    with pytest.raises(DataError, match=message):
        reader(sheet(write, *rows))


def test_formulas_with_values_and_broken_cells_that_are_not_read_pass(write):
    rows = [
        ("Ticker", "View", "Gain"),
        ("A", "=1/10", "#DIV/0!"),
        ("B", "#N/A", 1),
        ("C", '=""', 2),
    ]
    content = sheet(write, *rows).read_bytes()
    content = rewritten(content, b"<f>1/10</f><v", b"<f>1/10</f><v>0.1</v><v")
    content = rewritten(content, b'<c r="B4"', b'<c r="B4" t="str"')
    assert read_views(write(content)).to_dict() == {"A": 0.1}


def test_a_cell_shown_as_a_percent_is_not_divided_again(write):
    rows = [("Ticker", "View (%)"), ("A", 0.08), ("B", -0.005)]
    assert read_views(sheet(write, *rows, percent=["B2", "B3"])).tolist() == [0.08, -0.005]
    assert read_views(sheet(write, *rows)).tolist() == pytest.approx([0.0008, -0.00005])


@pytest.mark.parametrize(
    ("padding", "message"),
    [(b"<a>" * 5000 + b"</a>" * 5000, "nested over 100"), (b"<a/>" * 2_000_000, "its limit")],
    ids=["deep", "inflated"],
)
def test_an_odd_workbook_is_refused_before_it_is_parsed(write, padding, message):
    with pytest.raises(DataError, match=message):
        read_returns(write(rewritten(workbook(P=PRICES), b"<sheetData>", padding + b"<sheetData>")))


WIDE = PRICES.assign(**{"000001": [20.0, 19.0]})
LONG = WIDE.rename_axis(index="date", columns="ticker").stack().rename("close")


@pytest.mark.parametrize("saver", ["to_parquet", "to_feather"])
@pytest.mark.parametrize(
    "table",
    [
        WIDE,
        WIDE.astype("float32"),
        WIDE.tz_localize("Asia/Tokyo"),
        WIDE.rename_axis("date").reset_index().set_axis([7, 3]),
        pd.concat({"Close": WIDE, "Open": WIDE + 1}, axis=1),
        LONG.to_frame(),
        LONG.reset_index().astype({"ticker": "category"}),
    ],
    ids=["index", "float32", "zone", "column", "levels", "long index", "long"],
)
def test_parquet_and_feather_read_as_text_does(tmp_path, table, saver):
    getattr(table, saver)(tmp_path / "prices")
    returns = read_returns(tmp_path / "prices")
    assert list(returns.index) == [pd.Timestamp("2021-01-05")]
    assert returns.iloc[0].to_dict() == pytest.approx({"A": 0.2, "000001": -0.05})


@pytest.mark.parametrize("saver", ["to_parquet", "to_feather"])
def test_parquet_and_feather_have_the_limit_and_name_their_extra(tmp_path, monkeypatch, saver):
    getattr(WIDE, saver)(tmp_path / "prices")
    monkeypatch.setattr(grid, "MAX_CELLS", 5)
    with pytest.raises(DataError, match="limit of 5 cells"):
        read_returns(tmp_path / "prices")
    monkeypatch.setattr(parquet, "find_spec", lambda name: None)
    with pytest.raises(DataError, match=r"cvxmsbp\[parquet\]"):
        read_returns(tmp_path / "prices")


def test_a_workbook_that_openpyxl_cannot_open_gets_our_error(write):
    odd = rewritten(workbook(P=PRICES), b"<sheet ", b'<sheet unknown="1" ')
    with pytest.raises(DataError, match="cannot open"):
        read_returns(write(odd))
