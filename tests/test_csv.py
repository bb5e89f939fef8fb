import csv
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust._files import evaluations as files

DATA = Path(__file__).with_name("data")
CLEAN = (DATA / "runs.csv").read_text("utf-8")
PROBLEM = rb.load_problem(DATA / "beam.toml")
EXPECTED = np.loadtxt(CLEAN.splitlines()[1:], delimiter=",")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, content, problem=PROBLEM, **options):
    (path := folder / "таблица 1.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return np.hstack(rb.read_csv(path, problem, **options))


def each_line(change, content=CLEAN):
    return "\n".join(map(change, content.splitlines()))


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "code page": GERMAN.encode("cp1252"),
    "semicolons": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "grouped digits": GERMAN.replace("1234,5", "1.234,5").replace("2500", "2\u00a0500"),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(";", '","') + '"', GERMAN),
    "titles and empty rows": "Beam tests, May\n\n,,,,\n" + CLEAN.replace("\n", "\r\n\r\n,,,,\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "other order": each_line(lambda line: ",".join(["note", *line.split(",")[::-1]])),
    "upper case and padding": CLEAN.upper().replace(",", " , "),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "units": CLEAN.replace("width", "Width (mm)").replace("mass", "mass [kg]"),
    "row of units": CLEAN.replace("overstress\n", "overstress\nmm,mm,1/s,kg,-\n"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("2500", '"2,500"'),
    "code fence": f"```csv\n{CLEAN}```",
    "fortran": CLEAN.replace("2500", "2.5D+03").replace("-0.0000125", "-0.125-004").replace(",", "   "),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "spreadsheet errors": CLEAN.replace("NaN,NaN", "#DIV/0!,#N/A"),
    "numpy header": "# " + CLEAN.replace(",", " "),
}


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(tmp_path, way):
    np.testing.assert_array_equal(read(tmp_path, SAVED[way]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("4750.5", "about 5k"), r"row 3, column 3 \(load\): 'about 5k' is not a number"),
        (CLEAN.replace("4750.5", "10³"), r"row 3, column 3"),
        (CLEAN.replace("4750.5", "inf"), r"row 3, column 3 .* not a finite number"),
        (CLEAN.replace("4750.5", ""), r"row 3, column 3 \(load\): it is empty"),
        (CLEAN.replace("load", "laod"), "row 1 has no column 'load'"),
        (CLEAN.replace("overstress", "overstress,mass"), "columns 4 and 6"),
        (CLEAN.replace(".", ","), "row 2 has 9 cells under 5 headings"),
        (GERMAN.replace("42", "42.5"), "mixed: row 3, column 2"),
        (GERMAN.replace("2500", "2.500"), r"row 2, column 3 \(load\): '2.500' could"),
        ("", "no row has the headings"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_mistakes_name_their_place(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_stated_decimal_mark_settles_the_doubt(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, GERMAN.replace("2500", "2.500"), decimal=","), EXPECTED)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MAX_CSV_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 64 MiB"):
        rb.read_csv(path, PROBLEM)


@given(
    st.lists(
        st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3), min_size=1, max_size=5
    ),
    st.text("=+-@;,\t\r\n\"' a1(", max_size=12),
)
def test_exports_read_back_exactly_and_hold_no_formula(tmp_path_factory, rows, cause):
    path = tmp_path_factory.mktemp("export") / "out.csv"
    problem = rb.Problem(None, rb.Box([0, 0], [1, 1]), names={"design": ["=1+1", "a;@b, 温度"], "outputs": ["error"]})
    rows = np.array([*rows, [0, 0, np.nan]])
    evaluations, errors = (rows[:, :2], rows[:, 2:]), [(len(rows) - 1, "=" + cause)]
    rb.write_csv(path, rb.Result(*[0] * 10, evaluations, None, None, problem, errors))
    np.testing.assert_array_equal(np.hstack(rb.read_csv(path, problem, check_ranges=False)), rows)
    lines = path.read_text("utf-8-sig").splitlines()
    assert len(lines) == len(rows) + 1
    for delimiter in ",;\t":
        for cell in (cell for row in csv.reader([lines[0], lines[-1]], delimiter=delimiter) for cell in row):
            assert not re.match(r"\s*[=+\-@]", cell)


@given(st.text('width,höe;lad mas\tovr\n"0.1-\0', max_size=60))
def test_any_text_is_read_or_refused_with_a_message(tmp_path_factory, tail):
    try:
        assert read(tmp_path_factory.mktemp("any"), CLEAN + tail).shape[1] == 5
    except ValueError as error:
        assert re.search(r"row \d+", str(error))
