import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from dask_covermeans.inputs.reader import CsvOptions, Expected, InputWarning
from dask_covermeans.inputs.tables.csv import text as csv_text
from tests.inputs.reading import open_table, points_of

pytestmark = pytest.mark.filterwarnings("ignore::dask_covermeans.inputs.reader.InputWarning")

CLEAN = "name,x,y\nAlpha,1.5,2000.25\nBéta,-3.125,4\nGamma,12345.678,0.5\n"
POINTS = [[1.5, 2000.25], [-3.125, 4], [12345.678, 0.5]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
BARE = "1.5,2000.25\n-3.125,4\n12345.678,0.5\n"


@pytest.fixture
def table(tmp_path):
    def open_text(content, *, name="data.csv", columns=None, weights=None, fitted=None, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(
            path,
            columns=columns,
            weights_column=weights,
            expected=fitted and Expected(len(fitted), fitted),
            csv=CsvOptions(**options),
        )

    return open_text


def points(table):
    return points_of(table).tolist()


def lines(table):
    return np.concatenate([origin["line"] for origin in table.origins(len(points(table)))]).tolist()


SAME_AS_CLEAN = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "shift-jis": CLEAN.replace("Béta", "表ソ").encode("cp932"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "grouped by points": GERMAN.replace("2000", "2.000").replace("12345", "12.345"),
    "grouped by spaces": GERMAN.replace("2000", "2\xa0000").encode("cp1252"),
    "grouped by commas": CLEAN.replace("2000.25", '"2,000.25"'),
    "signs and exponents": CLEAN.replace("1.5", "+15E-1").replace("-3", "\u22123"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "title": "Sites, as of 2024\n\n" + CLEAN,
    "padded title": "Sites,,\n,,\n" + CLEAN,
    "export details": "Rows,3,\nSource,survey,\n" + CLEAN,
    "comments": "# made by a, b, c\n" + CLEAN,
    "group names": ",Position,\n" + CLEAN,
    "units": CLEAN.replace("y\n", "y\n,km,km\n"),
    "empty rows": CLEAN.replace("4\n", "4\n\n  \n,,\n") + ",,\n\n",
    "stray spaces": CLEAN.replace(",", " , "),
    "space before a quote": CLEAN.replace("1.5", ' "1.5"'),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiter on one row": CLEAN.replace("4\n", "4,\n"),
    "trailing delimiters on rows only": CLEAN.replace("\n", ",\n").replace("y,", "y"),
    "delimiter in text": CLEAN.replace("Alpha", '"a, b; c"'),
    "line break in text": CLEAN.replace("Alpha", '"a\n\nb,1,2"'),
    "inch sign": CLEAN.replace("Alpha", '5" pipe'),
    "very long text": CLEAN.replace("Alpha", "a" * 200_000),
}


@pytest.mark.parametrize("block_size", [2**19, 1])
@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_a_file_as_people_save_it_reads_like_a_clean_one(table, monkeypatch, form, block_size):
    monkeypatch.setattr(csv_text, "_BLOCK_CHARACTERS", block_size)
    opened = table(SAME_AS_CLEAN[form])
    assert opened.feature_names == ["x", "y"]
    assert points(opened) == POINTS


@pytest.mark.parametrize("text", [BARE, "Sites\n" + BARE, GERMAN.partition("\n")[2]])
def test_without_a_header_the_first_row_is_kept(table, text):
    with pytest.warns(InputWarning, match="no header"):
        opened = table(text)
    assert opened.feature_names is None
    assert points(opened) == POINTS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("x,y\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("Title\nx,y\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("1,5;2,25\n3,5;4,5\n", [[1.5, 2.25], [3.5, 4.5]]),
        ("x,y\n1.234,5.678\n", [[1.234, 5.678]]),
        ("x;y\n1.234;5,5\n", [[1234, 5.5]]),
        ("x,y\n1,1\n2,2\n3,3\n", [[1, 1], [2, 2], [3, 3]]),
        ("x,2020\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("name,x\nShell,1\nEsso,5\nTotal,2\n", [[1], [5], [2]]),
        ("1,5|2,25\n3,5|4,5\n", [[1.5, 2.25], [3.5, 4.5]]),
        ("Report, March\n\na;1,5\nb;2,25\n", [[1.5], [2.25]]),
        ("tags,x\n1;2;a,5\n3;4;b,6\n", [[5], [6]]),
        ("x,y\n\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("7\n", [[7]]),
    ],
)
def test_files_that_look_alike(table, text, expected):
    assert points(table(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows of numbers"),
        (b"PK\x03\x04rest", "Excel workbook"),
        (CLEAN.replace("1.5", "about 1.5"), "line 2, column x: 'about 1.5' is not"),
        (CLEAN.replace(",4", ",#DIV/0!"), "line 3, column y: '#DIV/0!'"),
        (CLEAN.replace("-3.125", "(3.125)"), r"line 3, column x: '\(3.125\)'"),
        (CLEAN.replace(",4", ",-"), "line 3, column y: '-'"),
        (CLEAN.replace("1.5", '"1,5"'), "line 2, column x: '1,5' .* decimal point"),
        ("x,share\n1,5%\n2,7%\n", "line 2, column share: '5%'"),
        ("x;y\n1.234;5\n7;8\n", "'1.234' could be a decimal mark"),
        ('x,y\n"1,234",5\n7,8\n', "'1,234' could be a decimal mark"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 1 has 2 fields where other rows have 4"),
        (CLEAN.replace(",4\n", "\n"), "line 3 has 2 fields"),
        (CLEAN.replace(",4\n", ",4,5\n"), "line 3 has 4 fields"),
        (CLEAN.replace("Alpha", '"Alpha').replace("Gamma", '"Gamma"'), "line 2 opens a quote"),
        ('x,name\n1,a\n2,"b\n3,c\n', "line 3 opens a quote"),
        (CLEAN + CLEAN, "line 5, column x: 'x'"),
        (CLEAN + "Total,12344.05,2004.75\n", "line 5 holds the totals"),
        ("name,x\nAlpha,unknown\nBeta,2\n", "lines 1 and 2 .* --header"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(table, text, message):
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        points(table(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN, r"left out name \(text\)"),
        ("Sites\n" + CLEAN, "skipped .* line 1"),
        (CLEAN.replace("4\n", "4\n\n,,\n"), "empty rows get no label: 2, the first at line 4"),
        ("x;y\n1.234;5,5\n", "read '1.234' as 1234"),
        ("x,y\n1,2\n3,4\n5,6\n7,8\n16,20\n", "line 6 looks like totals"),
        ("größe\n1\n".encode("cp1252"), "not valid UTF-8"),
    ],
)
def test_nothing_is_assumed_or_left_out_silently(table, text, message):
    with pytest.warns(InputWarning, match=message):
        points(table(text))


def test_random_dialects_with_awkward_text(table, monkeypatch):
    monkeypatch.setattr(csv_text, "_BLOCK_CHARACTERS", 200)
    words = ["New York", "Route 66 West", "a, b", "x;y", "a|b", 'say "hi"', "two\nlines", ""]
    rng = np.random.default_rng(0)
    for _ in range(60):
        X = (rng.normal(size=(20, 2)) * 10.0 ** rng.integers(5)).round(rng.choice([1, 2, 6]))
        frame = pd.DataFrame(X, columns=["x", "y value"])
        frame.insert(int(rng.integers(3)), "text", rng.choice(words, len(X)))
        text = frame.to_csv(
            sep=rng.choice(list(",;\t|")),
            decimal=rng.choice(list(".,")),
            header=rng.random() < 0.7,
            index=False,
        )
        assert points(table(text)) == X.tolist(), text


def test_options_settle_what_is_ambiguous(table):
    assert points(table("x;y\n1.234;5\n", decimal=".")) == [[1.234, 5]]
    assert points(table("x;y\n1.234;5\n", decimal=",")) == [[1234, 5]]
    assert points(table("2019,2020\n1,2\n", header=1)) == [[1, 2]]
    assert points(table("0,1\n1,2\n", header=0)) == [[0, 1], [1, 2]]
    assert points(table("x,y\nkm,km\n1,2\n", header=1)) == [[1, 2]]
    assert points(table("x:y\n1:2\n", delimiter=":")) == [[1, 2]]
    assert table("вес\n1\n".encode("cp1251"), encoding="cp1251").feature_names == ["вес"]


def test_columns_are_found_by_name_in_any_case_or_by_position(table):
    opened = table("Name, X ,Y\na,1,2\nb,3,4\n", columns=["y", "2"], weights="x")
    assert opened.feature_names == ["Y", "X"]
    [batch], [weights] = opened.pieces_with(None, 2**20)
    assert (batch.tolist(), weights.tolist()) == ([[2, 1], [4, 3]], [1, 3])
    assert table(CLEAN, weights="x").feature_names == ["y"]
    assert points(table("вес,рост\n1,2\n".encode("cp1251"), columns=["Рост"])) == [[2]]


def test_bad_choices_of_columns(table):
    with pytest.raises(ValueError, match=r"no column 'z'\. It has name, x, y"):
        table(CLEAN, columns=["z"])
    with pytest.raises(ValueError, match="chosen twice"):
        table(CLEAN, columns=["x", "X"])
    with pytest.raises(ValueError, match="by its position, 1 or 2"):
        table("x,x\n1,2\n", columns=["x"])


def test_fitted_names_are_never_taken_for_positions(table):
    assert points(table("y,id,X\n1,2,3\n", fitted=["x", "y"])) == [[3, 1]]
    assert points(table("x,x\n1,2\n", fitted=["x", "x"])) == [[1, 2]]
    with pytest.raises(ValueError, match="fitted on the columns 1, 2"):
        table("x,y\n1,2\n", fitted=["1", "2"])


def test_missing_cells_are_nan_and_keep_their_rows(table):
    found = points(table("name,x,y\na,,1\nb,N/A,NaN\nc,,\nd,2,3\n"))
    np.testing.assert_equal(found, [[np.nan, 1], [np.nan, np.nan], [np.nan, np.nan], [2, 3]])


def test_the_decimal_mark_may_first_appear_late(table, monkeypatch):
    monkeypatch.setattr(csv_text, "_BLOCK_CHARACTERS", 2**14)
    assert points(table("x;y\n" + "1;2\n" * 30_000 + "1,5;2\n"))[-2:] == [[1, 2], [1.5, 2]]


@pytest.mark.parametrize("block_size", [2**19, 1])
def test_rows_are_traced_to_their_lines(table, monkeypatch, block_size):
    monkeypatch.setattr(csv_text, "_BLOCK_CHARACTERS", block_size)
    gaps = 'Title\nx,name\n1,"a\nb"\n\n2,c\n3,d\n'
    for text, expected in [(CLEAN, [2, 3, 4]), (gaps, [3, 6, 7])]:
        opened = table(text)
        assert lines(opened) == expected
        points(opened)
        assert lines(opened) == expected


def test_what_numpy_and_pandas_write_comes_back_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_text, "_BLOCK_CHARACTERS", 5000)
    X = np.random.default_rng(0).standard_normal((500, 3)) ** 7
    frame = pd.DataFrame(X)
    writers = [
        lambda path: np.savetxt(path, X),
        lambda path: np.savetxt(path, X, header="a b c"),
        lambda path: np.savetxt(path, X, header="a,b,c", delimiter=","),
        frame.to_csv,
        lambda path: frame.to_csv(path, index=False),
        lambda path: frame.set_axis(list("abc"), axis=1).to_csv(path, sep=";", decimal=","),
    ]
    for write in writers:
        write(tmp_path / "data.txt")
        assert points(open_table(tmp_path / "data.txt")) == X.tolist()


def test_compressed_files_and_odd_names(table, tmp_path):
    packed = gzip.compress(CLEAN.encode())
    assert points(table(packed, name="data [1].CSV.gz")) == POINTS
    with pytest.raises(ValueError, match=r"cut\.csv\.gz: Compressed file ended"):
        points(table(packed[:-12], name="cut.csv.gz"))
    path = tmp_path / "data.csv.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", CLEAN)
    assert points(open_table(path)) == POINTS
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", CLEAN)
    with pytest.raises(ValueError, match="holds 2 files"):
        open_table(path)
