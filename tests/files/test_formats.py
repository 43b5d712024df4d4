"""One table in each format, and files that would unpack to too much."""

import bz2
import gzip
import lzma
import sys
import zipfile
from datetime import datetime, time

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt

from fedmix.errors import FedmixError
from fedmix.files.readers import packed
from fedmix.files.reading import read_table
from fedmix.schema import target_values
from tests.files.examples import parsed, saved, sheet_of, trained
from tests.support import SAMPLES

SAS = SAMPLES / "table.sas7bdat.gz"
CSV = b"client,x,day,y\n007,0.25,1970-01-02,1\n007,,1970-01-31,2\n7,0.75,1970-02-01,0\n"
FRAME = pd.DataFrame(
    {
        "client": ["007", "007", "7"],
        "x": [0.25, None, 0.75],
        "day": pd.to_datetime(["1970-01-02", "1970-01-31", "1970-02-01"]),
        "y": [1, 2, 0],
    }
)
ODS_SPACES = {"o": "office", "t": "table", "x": "text", "s": "style", "n": "datastyle"}


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for column, name in enumerate(FRAME):
        sheet.write(0, column, name)
    sheet.write_merge(1, 2, 0, 0, "007")
    sheet.write(3, 0, 7)
    for row, (_, x, day, y) in enumerate(FRAME.itertuples(index=False), 1):
        sheet.write(row, 1, None if pd.isna(x) else x, xlwt.easyxf(num_format_str="0%"))
        sheet.write(row, 2, datetime(*day.timetuple()[:3]), xlwt.easyxf(num_format_str="d/m/yy"))
        sheet.write(row, 3, y)
    book.save(str(path))


def write_ods(path, rows=None, styles=""):
    def text(word, more=""):
        return f'<t:table-cell o:value-type="string" {more}><x:p>{word}</x:p></t:table-cell>'

    def typed(kind, value, key="value"):
        return f'<t:table-cell o:value-type="{kind}" o:{key}="{value}"/>'

    def rest(day, y):
        return typed("date", day, "date-value") + typed("float", y)

    cells = [
        "".join(map(text, FRAME)),
        text("007", 't:number-rows-spanned="2"')
        + typed("percentage", 0.25)
        + rest("1970-01-02", 1),
        "<t:covered-table-cell/><t:table-cell/>" + rest("1970-01-31", 2),
        typed("float", 7) + typed("percentage", 0.75) + rest("1970-02-01T00:00:00", 0),
    ]
    rows = rows or "".join(f"<t:table-row>{row}</t:table-row>" for row in cells)
    empty = '<t:table-cell t:number-columns-repeated="16384"/>'
    rows += f'<t:table-row t:number-rows-repeated="1048000">{empty}</t:table-row>'
    spaces = " ".join(
        f'xmlns:{short}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for short, name in ODS_SPACES.items()
    )
    table = f'<t:table t:name="a">{rows}</t:table>'
    content = f'<o:document-content {spaces} xmlns:c="calc">{styles}{table}</o:document-content>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", content)


WRITERS = {
    "csv.gz": lambda path: path.write_bytes(gzip.compress(CSV)),
    "csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "zip": lambda path: zipped(path, {"a/t.csv": CSV, "__MACOSX/a/._t.csv": "", "README": "hi"}),
    "feather": FRAME.to_feather,
    "xls": write_xls,
    "ods": write_ods,
    "dta": lambda path: FRAME.to_stata(path, write_index=False, convert_dates={"day": "td"}),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    # No Python library writes this one. The C library ReadStat wrote the frame.
    "sas7bdat": lambda path: path.write_bytes(gzip.decompress(SAS.read_bytes())),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_same_table_whatever_its_name(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"table.{suffix}")
    path = path.rename(tmp_path / "download")
    table, encoding = parsed(path), trained(path)
    assert table.clients.tolist() == ["007", "007", "7"] and table.y.tolist() == [1, 2, 0]
    assert encoding.encode(table.features).tolist() == [[0.25, 1], [0.5, 30], [0.75, 31]]
    assert table.spellings["x"].fraction == (suffix in ("xls", "ods"))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"table.{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 1])
    with pytest.raises(FedmixError, match="damaged"):
        read_table(path)


def write_parquet(path, column, encoding=None):
    table = pa.table({"y": column})
    pq.write_table(table, path, use_dictionary=not encoding, column_encoding=encoding)


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_parquet_text_is_read_in_any_encoding(tmp_path, encoding, dtype):
    column = pd.Series(["ab", None, "ac", "ab"], dtype=dtype)
    write_parquet(path := tmp_path / "table.parquet", column, encoding)
    found = read_table(path)["y"]
    assert found.dtype == dtype and found.dropna().to_dict() == {1: "ab", 3: "ac", 4: "ab"}


def ods_with(path, cells, column_style="plain"):
    """A column `x` of these attributes and texts. Its second style is that of a duration."""
    styles = (
        '<n:time-style s:name="N" n:truncate-on-overflow="false"/>'
        '<s:style s:name="elapsed" s:data-style-name="N"/>'
    )
    rows = [[("", "client"), ("", "y"), ("", "x")], *([("", "a"), ("", "1"), c] for c in cells)]
    xml = '<t:table-column t:number-columns-repeated="2"/>'
    xml += f'<t:table-column t:default-cell-style-name="{column_style}"/>'
    for row in rows:
        inner = (f"<t:table-cell {more}><x:p>{text}</x:p></t:table-cell>" for more, text in row)
        xml += f"<t:table-row>{''.join(inner)}</t:table-row>"
    write_ods(path, xml, styles)


def sheet_with(folder, suffix, cells, form="General"):
    """A column `x` in one number format. `#DIV/0!` is an error."""
    rows = [["client", "y", "x"], *(["a", 1, cell] for cell in cells)]
    if suffix == "xlsx":
        book = openpyxl.load_workbook(path := sheet_of(folder, rows))
        for cell in book.active["C"]:
            cell.number_format = form
    else:
        book, path = xlwt.Workbook(), folder / "table.xls"
        sheet = book.add_sheet("data")
        for row, values in enumerate(rows):
            for column, value in enumerate(values):
                if value == "#DIV/0!":
                    sheet.row(row).set_cell_error(column, value)
                else:
                    style = xlwt.easyxf(num_format_str=form if column == 2 else "General")
                    sheet.write(row, column, value, style)
    book.save(str(path))
    return path


ZERO = 't:formula="=A1" o:value-type="float" o:value="0"'


@pytest.mark.parametrize(
    "error",
    [
        *((ZERO, text) for text in ("#N/A", "#DIV/0!", "#¡VALOR!", "Err:502")),
        ('o:value-type="date" o:date-value="1899-12-30"', "#N/A"),
        ('t:formula="=A1" o:value-type="string" c:value-type="error"', "#REF!"),
        ('t:formula="=A1" o:value-type="error"', "#NUM!"),
        "xlsx",
        "xls",
    ],
)
def test_an_error_cell_is_missing(tmp_path, error):
    if isinstance(error, str):
        path = sheet_with(tmp_path, error, [0, "#DIV/0!", 0])
    else:
        ods_with(path := tmp_path / "table.ods", [(ZERO, "###"), error, (ZERO, "#0")])
    assert parsed(path).features["x"].fillna(-1).tolist() == [0, -1, 0]


@pytest.mark.parametrize("suffix", ["ods", "xlsx", "xls"])
@pytest.mark.parametrize("hours", [[6, 12], [6, 100, -3], [6, "NA", 2400]])
def test_durations_are_days(tmp_path, suffix, hours):
    if suffix == "ods":
        cell = 'o:value-type="time" o:time-value="{}PT{:02}H00M00S"'.format
        cells = [("", h) if h == "NA" else (cell("-" * (h < 0), abs(h)), "") for h in hours]
        ods_with(path := tmp_path / "table.ods", cells, "elapsed")
    else:
        path = sheet_with(tmp_path, suffix, [h if h == "NA" else h / 24 for h in hours], "[h]:mm")
    found = parsed(path).features["x"].dropna() * 24
    assert found.tolist() == pytest.approx([h for h in hours if h != "NA"])


def test_a_time_of_day_is_a_duration_only_among_durations(tmp_path):
    cells = [(f'o:value-type="time" o:time-value="{t}"', "") for t in ("PT06H", "P1DT12H")]
    ods_with(path := tmp_path / "table.ods", cells[:1])
    assert read_table(path)["x"].tolist() == [time(6)]
    ods_with(path, cells)
    assert parsed(path).features["x"].tolist() == [0.25, 1.5]


def test_value_labels_are_categories_and_keep_their_codes(tmp_path):
    frame = pd.DataFrame({"client": ["a", "b"], "area": [1, 2], "age": [30, 99], "y": [0, 1]})
    labels = {"area": {1: "east", 2: "north"}, "age": {99: "refused"}, "y": {0: "no", 1: "yes"}}
    path = tmp_path / "table.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"age": [99]})
    assert trained(path).names == ["area=north", "age"] and trained(path).means == [0.5, 30]
    assert target_values(read_table(path), "y").tolist() == [0, 1]


@pytest.mark.parametrize(
    ("suffix", "module", "extra"), [("xls", "xlrd", "xls"), ("sav", "pyreadstat", "stats")]
)
def test_a_missing_library_names_its_extra(tmp_path, monkeypatch, suffix, module, extra):
    WRITERS[suffix](path := tmp_path / f"table.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FedmixError, match=rf"pip install 'fedmix\[{extra}\]'"):
        read_table(path)


def test_an_archive_must_hold_one_table(tmp_path):
    with pytest.raises(FedmixError, match=r"holds 2 files \('a.csv', 'b.csv'\)") as refusal:
        read_table(zipped(tmp_path / "t.zip", {"a.csv": CSV, "b.csv": CSV}))
    assert "a.csv" not in refusal.value.cause
    with pytest.raises(FedmixError, match="packed twice"):
        read_table(saved(tmp_path, gzip.compress(gzip.compress(CSV))))


ZEROS = b"y\n" + b"0\n" * 10**6
REPEATED = (
    '<t:table-row t:number-rows-repeated="1000000">'
    '<t:table-cell t:number-columns-repeated="1000" o:value-type="float" o:value="1"/>'
    "</t:table-row>"
)
LONG = pa.array(["0" * 2_000] * 1_000)
LARGE = {
    "gz": lambda path: path.write_bytes(gzip.compress(ZEROS)),
    "zip": lambda path: zipped(path, {"t.csv": ZEROS}),
    "xlsx": lambda path: sheet_of(path.parent, [["0" * 30_000 + str(n)] for n in range(50)]),
    "ods": lambda path: write_ods(path, REPEATED),
    "parquet": lambda path: pd.DataFrame({"y": [0] * 200_000}).to_parquet(path),
    "text.parquet": lambda path: pd.DataFrame({"y": ["0" * 2_000] * 1_000}).to_parquet(path),
    "delta.parquet": lambda path: write_parquet(path, LONG, "DELTA_BYTE_ARRAY"),
    "fixed.parquet": lambda path: write_parquet(path, LONG.cast(pa.binary(2_000))),
    "category.parquet": lambda path: write_parquet(path, LONG.dictionary_encode()),
    "list.parquet": lambda path: write_parquet(path, pa.ListArray.from_arrays([0, 1_000], LONG)),
    "feather": lambda path: pd.DataFrame({"y": [0] * 200_000}).to_feather(path),
}


@pytest.mark.parametrize("suffix", LARGE)
def test_a_small_file_may_not_unpack_past_the_limit(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(packed, "MAX_UNPACKED", 10**6)
    LARGE[suffix](path := tmp_path / f"table.{suffix}")
    with pytest.raises(FedmixError, match="unpacks to over 1 MB"):
        read_table(path)
