import contextlib
import datetime
import gzip
import io
import struct
import warnings

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from survflow import InputError, SurvflowWarning
from survflow.data import MAX_COLUMNS, MAX_LEVELS, Schema
from survflow.io import open_table

CLEAN = "amount,rate,grade\n1234.5,0.0704,Prêt\n-20,,sub\n1000000,0.1,Prêt\n"
EXPECTED = pd.DataFrame(
    {
        "amount": [1234.5, -20, 1e6],
        "rate": [0.0704, np.nan, 0.1],
        "grade": pd.Categorical(["Prêt", "sub", "Prêt"]),
    }
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "book.csv"

    def read(content, **settings):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(path, **settings)

    return read


def workbook(**sheets):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                for column, cell in enumerate(row):
                    if cell == "#DIV/0!":
                        sheet.write_formula(index, column, "=1/0", None, cell)
                    else:
                        sheet.write(index, column, cell)
    return data.getvalue()


def stata(frame):
    frame.to_stata(data := io.BytesIO(), write_index=False, version=118)
    return data.getvalue()


ROWS = [list(EXPECTED), [1234.5, 0.0704, "Prêt"], [-20, None, "sub"], [1e6, "0.1", "Prêt"]]
TWINS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "parquet": EXPECTED.to_parquet(),
    "xlsx": workbook(notes=[["Read me"]], book=[["Loan book"], [], *ROWS]),
    "tabs": CLEAN.replace(",", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "row of spaces": CLEAN.replace("sub\n", "sub\n  \n"),
    "title": "Loan book, March\n\n" + CLEAN,
    "padded title": "Loan book,,\nExported,2024-01-20,\n" + CLEAN,
    "notes": CLEAN + "\n\nSource: the bank, 2024\n* Amounts in euros,,\n\n(3 rows affected)",
    "notes in a workbook": workbook(book=[*ROWS, [], ["Source: the bank"]]),
    "some trailing commas": CLEAN.replace("sub", "sub,,"),
    "lettered missing value": CLEAN.replace(",,", ",.a,"),
    "stata": stata(EXPECTED.rename_axis(columns=None)),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , ").replace("sub", '"sub"'),
    "decomposed": CLEAN.replace("ê", "e\u0302", 1),
    "german": "sep=;\namount;rate;grade\n1.234,5;7,04 %;Prêt\n-20;;sub\n1.000.000;10 %;Prêt\n",
    "french": "amount;rate;grade\n1\xa0234,5 €;0,0704;Prêt\n\u221220 €;;sub\n1 000 000 €;0,1;Prêt\n",
    "accountant": 'amount,rate,grade\n"$1,234.50",7.04%,Prêt\n($20),,sub\n"$1,000,000",10%,Prêt',
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "N/A", "null", ".", "n/a", "NaN")},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TWINS)
def test_twins_read_alike(read, name):
    pd.testing.assert_frame_equal(read(TWINS[name]).frame(), EXPECTED, check_exact=True)


@pytest.mark.parametrize(("label", "code_page"), [("Prêt", "cp1252"), ("Потребительский кредит", "cp1251")])
def test_a_code_page_is_asked_for(read, label, code_page):
    content = CLEAN.replace("Prêt", label).encode(code_page)
    with pytest.raises(InputError, match=f"line 2 is not in the encoding utf-8.*encoding=.*{code_page}"):
        read(content)
    assert read(content, encoding=code_page).labels("grade")[0] == label


def test_names_and_labels_in_another_case(read):
    table = read("Loan Grade ,x\nPrime,1\n PRIME,2\nPrime,3\nsub,4\n")
    with pytest.warns(SurvflowWarning, match="'PRIME' was read as 'Prime'"):
        assert list(table.labels("loan_grade")) == ["Prime", "Prime", "Prime", "sub"]
    assert list(read("g\nAa\nAA\n", keep_case=True).labels("g")) == ["Aa", "AA"]


def test_a_model_decides_the_kind_of_a_column(read):
    schema = Schema.learn(pd.DataFrame({"zip": ["007", "x1", "12"], "flag": [True, False, True]}))
    frame = read("FLAG,zip,unused\nTRUE,007,1\nno,12.0,oops\n").frame_for(schema)
    np.testing.assert_array_equal(schema.codes(frame), [[0, 1], [1, 0]])


def test_ids_come_through_unchanged(read):
    ids = ["00123", "1e5", "NA", "12345678901234567890", " a"]
    assert list(read("id,x\n" + "".join(f"{text},1\n" for text in ids)).ids("id")) == ids
    assert list(read(workbook(a=[["id", "x"], [123456789012345, 1]])).ids("id")) == ["123456789012345"]


def test_other_columns_settle_the_decimal_mark(read):
    assert read("a;b\n1.234;0,5\n").numbers("a") == 1234
    assert read("a;b\n1.234;0.5\n").numbers("a") == 1.234
    assert read("a;b\n1.234;5\n", decimal=",").numbers("a") == 1234
    assert list(read("a\n1,5\n2\n3,25\n").numbers("a")) == [1.5, 2, 3.25]
    assert read(workbook(a=[["a", "b"], [1.234, "0,5"], ["NA", "0,5"]])).frame()["a"][0] == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("T\n\na,b\n1,2\n\n3,about 4\n5,6\n", r"book.csv: Column 'b' .* has text in row 6 \('about 4'\)"),
        ('a,b\n"x\ny",2\nz,oops\nz,3\n', "in row 3"),
        ("a,b\n" + "".join(f"{i},1\n" + "unknown,1\n" * 2 for i in range(20)), "has text in row 3"),
        (workbook(a=[["a", "b"], [1, 2], [3, "#DIV/0!"], [5, 6]]), r"row 3 \('#DIV/0!'\)"),
        ("a;b\n1.234;5\n", "decimal mark or a thousands separator in row 2"),
        ('a,b\n2.5,1\n"1,5",1\n3.5,1\n', "has text in row 3"),
        ("a,b\n5%,1\n7,1\n6%,1\n", "mixes units in row 3"),
        ("a,b\n" + "".join(f"{i} kg,1\n" for i in range(20)), "a unit beside its number in row 2"),
        ("a,b\n2020-01-02,1\n", "holds a date in row 2"),
        ("a,b\n1,2\n3\n4,5\n", "row 3 has 1 cells, but the header has 2"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "row 3 has 3 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n4,z\n', "row 3 has a quote that does not close"),
        ("a,b\nx,2\ny,3\nTotal,5\n", "row 4 holds totals"),
        ("a,a\n1,2\n", "more than one column named 'a'"),
        ("1,2\n3,4\n", "row 1 holds values, not column names"),
        ("K0001|203101|90.50|N\nK0001|203102|89.75|N\n", "seems to have no header"),
        ("Loans\nAnn,3,7\nBob,5,\n", "no header: row 2"),
        ("red,2020-01-02\nblue,2020-03-04\n", "no header"),
        ("red,big\nred,small\nblue,big\n", "no header"),
        ("id,amount\n1,2,5\n2,3,75\n", "row 2 has 3 cells"),
        ("a,b\n1,2\n3,4\nSource: us\n", "row 4 has 1 cells.*needs an empty row above it"),
        ('a,b\n1,"x\n2,"y\n3,z\n', "row 2 has a quote that does not close"),
        ('a,b\n1,x\n2,"y\n', "row 3 has a quote that does not close"),
        ("a,b\n", "no rows of data"),
        ("", "is empty"),
        ("a,b\né,1\nà,2\n".encode() + b"\xe9,3\n", "line 4 is not in the encoding utf-8"),
        (workbook(one=ROWS, two=ROWS), "'one', 'two'. Choose one with sheet="),
        (TWINS["gzip"][:-9], "damaged gzip"),
        (TWINS["parquet"][:-9], "damaged Parquet"),
        (TWINS["xlsx"][:-90], "is damaged"),
        (",".join(f"c{j}" for j in range(MAX_COLUMNS + 1)), f"more than {MAX_COLUMNS} columns"),
        ("a\n" + "".join(f"x{i}\n" for i in range(MAX_LEVELS + 1)), f"the limit is {MAX_LEVELS}"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and " " in value else "",
)
def test_bad_tables_are_explained(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).frame()


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (",amount\nclaim-a,12.5\nclaim-b,3\n", ["unnamed_1", "amount"]),
        (",grade\nann,A\nbob,B\n", ["unnamed_1", "grade"]),
        (",grade,town\nann,A,Rome\nbob,B,Oslo\n", ["unnamed_1", "grade", "town"]),
        (",,amount\nx,u,1\nx,v,2\n", ["unnamed_1", "unnamed_2", "amount"]),
        ('"days"\t"died"\n"1"\t10\t0\n"2"\t11\t1\n', ["unnamed_1", "days", "died"]),
        ('"days" "arm"\n"1" 10 "new drug"\n"2" 11 "old"\n', ["unnamed_1", "days", "arm"]),
        ('"arm"\t"sex"\n"1"\t"A"\t"f"\n"2"\t"B"\t"m"\n', ["unnamed_1", "arm", "sex"]),
        ('"x"\n"1"\t10\n"2"\t11\n', ["unnamed_1", "x"]),
        ("Loans, March\n\ndays,died\n10,0\n11,1\n", ["days", "died"]),
        ("Export\nname,town\nAnn,Rome\nBob,Oslo\n", ["name", "town"]),
        ("days,died\n10,0,\n11,1,\n", ["days", "died"]),
        ("origin,12,24,36\n2020Q1,5,6,7\n2020Q2,5,6,\n", ["origin", "12", "24", "36"]),
        ("country,2019,2021\nChad,5,6\nPeru,7,8\n", ["country", "2019", "2021"]),
        ("name,note\nAnn Lee,x\n\nBob Ray,y\n", ["name", "note"]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_no_row_is_taken_for_the_header_or_for_a_note(read, content, names):
    table = read(content)
    assert (table.names, len(table)) == (names, 2)


def transport(rows):
    """A SAS transport file with the numbers X, which are 0 and 1 in IBM's format, and the texts Y."""

    def header(kind, rest="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{rest}"

    day = "01JAN24:00:00:00"
    lines = [header("LIBRARY"), f"{'SAS     SAS     SASLIB  9.4':64}{day}", day]
    lines += [header("MEMBER", "000000000000000001600000000140"), header("DSCRPTR")]
    lines += [f"{'SAS     T       SASDATA 9.4':64}{day}", day, header("NAMESTR", "0000000002" + "0" * 20)]
    fields = [
        struct.pack(">4h8s68xl52x", k + 1, 0, 8, k + 1, name, 8 * k)
        for k, name in enumerate([b"X       ", b"Y       "])
    ]
    cells = b"".join((b"\x41\x10" if x else b"").ljust(8, b"\0") + y.ljust(8) for x, y in rows)
    return (
        "".join(line.ljust(80) for line in lines).encode()
        + b"".join(fields).ljust(320)
        + header("OBS").ljust(80).encode()
        + cells.ljust(80)
    )


def test_a_transport_file_keeps_its_zeros_and_its_last_row(read):
    table = read(transport([(0, b"a"), (1, b""), (0, b""), (1, b"b")]))
    assert (table.numbers("X").tolist(), table.ids("Y").tolist()) == ([0, 1, 0, 1], ["a", "", "", "b"])


@pytest.mark.parametrize(
    "never", ["9999-12-31", "9999-12-31 23:59:59", "99991231", "31/12/9999", "31DEC9999", "2999-12-31"]
)
def test_a_date_that_means_not_yet_is_empty(read, never):
    np.testing.assert_array_equal(read(f"day,x\n1970-02-01,1\n{never},2\n").dates(["day"])[0], [31, np.nan])


@pytest.mark.parametrize(("row", "column", "name"), [(1_048_575, 25, "Z1048576"), (400, 16_383, "XFD401")])
def test_a_stray_cell_is_refused_before_its_area_is_filled(read, row, column, name):
    with xlsxwriter.Workbook(data := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["x", 1, 2])
        sheet.write(row, column, " ")
    with pytest.raises(InputError, match=f"stray cell at {name}"):
        read(data.getvalue())


def test_dates_in_a_workbook(read):
    table = read(workbook(a=[["day", "x"], [datetime.date(1970, 2, 1), 1]]))
    assert table.dates(["day"], "%d/%m/%Y")[0] == 31


PIECES = [
    *'0123,,;\t\n\n\r"".-%e$( aB\0é€',
    "NA",
    "inf",
    "1,234",
    "2020-01-02",
    "3/4/2020",
    "true",
    "\u0661",
    "²",
]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)


def use(open_table):
    """Read every column in every way. Nothing but an InputError may come of it."""
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", SurvflowWarning)
        table = open_table()
        assert len(table) > 0
        for name in table.names:
            for way in (table.numbers, table.ids, table.labels, lambda name, t=table: t.frame([name])):
                with contextlib.suppress(InputError):
                    assert len(way(name)) == len(table)
            with contextlib.suppress(InputError):
                table.dates([name])


@settings(max_examples=200)
@given(st.sampled_from(["", "a,b\n", "a;b\n", "a\n"]), TEXTS)
def test_any_text_gives_a_table_or_an_error(read, header, text):
    use(lambda: read(header + text))


@settings(max_examples=100)
@given(
    st.sampled_from(["clean", "utf-16", "gzip", "parquet", "xlsx", "stata"]),
    st.floats(0, 1),
    st.binary(max_size=6),
)
def test_any_damage_gives_a_table_or_an_error(read, name, where, junk):
    data = TWINS[name] if isinstance(TWINS[name], bytes) else TWINS[name].encode()
    at = int(where * len(data))
    use(lambda: read(data[:at] + junk + data[at + len(junk) :]))


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]),
    st.sampled_from(",;\t"),
)
def test_numbers_survive_any_notation(read, values, marks, delimiter):
    texts = [f"{value:,.2f}".translate(dict(zip(b",.", marks, strict=True))) for value in values]
    content = pd.DataFrame({"x": texts, "y": "a"}).to_csv(sep=delimiter, index=False)
    np.testing.assert_array_equal(read(content).numbers("x"), [float(f"{value:.2f}") for value in values])


@given(st.lists(TEXTS.map(lambda text: text.replace("\r", "").strip(" ")), min_size=1, max_size=5))
def test_no_row_is_lost_to_quoting(read, texts):
    frame = pd.DataFrame({"n": range(len(texts)), "m": 1, "text": texts})
    assert list(read(frame.to_csv(index=False, quoting=2)).ids("text")) == texts


def test_only_codes_count_as_unique_text(read):
    table = read("code;weight;sum\n" + "".join(f"L{i};{i}.5 kg;{i + 1} 000,5\n" for i in range(30)))
    assert [table.is_unique_text(name) for name in table.names] == [True, False, False]


def test_a_column_without_a_name_never_takes_anothers(read):
    assert read("unnamed_2,,z\n1,2,3\n").frame().iloc[0].to_dict() == {
        "unnamed_2": 1,
        "unnamed_2_": 2,
        "z": 3,
    }
    assert read(",unnamed_1,z\n1,2,3\n").names == ["unnamed_1_", "unnamed_1", "z"]


def test_one_covariate_is_not_suggested_for_another(read):
    schema = Schema.learn(pd.DataFrame({"rate": [1.0], "grade": ["A"]}))
    with pytest.raises(InputError, match=r"no column 'grade'\. Its columns are"):
        read("rate,loan\n1,2\n").frame_for(schema)
    with pytest.raises(InputError, match="Did you mean 'grades'"):
        read("rate,grades\n1,A\n").frame_for(schema)


def test_one_column_of_numbers_has_titles_and_notes_like_any_table(read):
    for text in (
        "Losses 2024\nloss\n1.5\nNA\n7\n",
        "# export\nBy: us\nloss\n1.5\nNA\n7\n\nSource: the ledger\n",
    ):
        np.testing.assert_array_equal(read(text).numbers("loss", missing=True), [1.5, np.nan, 7])
    for text in ("Losses\nloss\n1.5\n7\n", "Loss amount\nunknown\n1.5\n7\n"):
        with pytest.raises(InputError, match=r"rows 1 and 2 both hold words.*header_row="):
            read(text)


def test_cells_guarded_against_a_spreadsheet_are_read_as_it_shows_them(read):
    table = read('id,amount\n="007","=""1.5"""\n="008",="2"\n')
    assert (table.ids("id").tolist(), table.numbers("amount").tolist()) == (["007", "008"], [1.5, 2])


def test_json_is_named(read):
    with pytest.raises(InputError, match="holds JSON"):
        read('[{"a": 1, "b": 2}]')
