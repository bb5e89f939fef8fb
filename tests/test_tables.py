"""Generated tables whose content is known: each is read as that content or refused, and never as other numbers."""

import csv
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas
import pytest

import jaxrobust as rb
from jaxrobust._calls import checked_data
from jaxrobust._files import evaluations as files

GRADES = [10, "steel", "# 8", "max"]
PROBLEM = rb.Problem(None, {"grade": rb.Choice(GRADES), "t": rb.Box(0, 5000)}, objective=rb.Minimize("mass"))
PLATE = rb.Problem(None, {"w": rb.Box(0, 100)}, objective=rb.Minimize("mass"))
NOTES = ["", "ok", "rig 2, left", 'a 5" pipe', "two\nlines", "as built; dry"]


def generated(rng):
    """Return the rows of a table as a person keeps it, the evaluations in it, and how many other rows it has."""
    count = rng.integers(2, 7)
    grades = rng.integers(len(GRADES), size=count)
    numbers = rng.uniform(1, 4000, (count, 2)).round(rng.integers(5))
    numbers[1:, 1][rng.random(count - 1) < 0.2] = np.nan
    label = rng.choice(["{}", "# {}", "#{}", "run {}"])
    records = [
        {
            "run": label.format(i + 1),
            "grade": GRADES[grade],
            "t": t,
            "mass": mass,
            "T": 293.5,
            "note": rng.choice(NOTES),
        }
        for i, (grade, (t, mass)) in enumerate(zip(grades, numbers.tolist(), strict=True))
    ]
    others = 0
    for word, statistic in (("Average", np.nanmean), ("Total:", np.nansum), ("MAX", np.nanmax)):
        if rng.random() < 0.3:
            t, mass = statistic(numbers, axis=0).round(2).tolist()
            records.append({"run": word, "grade": rng.choice(["", "steel"]), "t": t, "mass": mass})
            others += 1

    headings = ["run", *rng.permutation(["grade", "t", "mass", "T", "note"]).tolist()]
    rows = [headings, *([record.get(heading, "") for heading in headings] for record in records)]
    for extra in (["# checked by the lab"], headings, [], [""] * 6):
        if rng.random() < 0.3:
            rows.insert(rng.integers(2, len(rows) + 1), extra)
            others += any(extra)
    if rng.random() < 0.3:
        rows.insert(0, ["Plate trials", "May"])
        others += 1
    return rows, np.column_stack([grades, numbers]), others


def as_text(rows, delimiter, decimal):
    buffer = io.StringIO()
    spelt = ([repr(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row] for row in rows)
    csv.writer(buffer, delimiter=delimiter, lineterminator="\n").writerows(spelt)
    return buffer.getvalue()


def save_workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(["#N/A" if cell != cell else cell for cell in row])
    book.save(path)


def read(path, problem=PROBLEM, **options):
    return np.hstack(rb.read_csv(path, problem, check_ranges=False, **options))


def rows_named_in(message):
    """Count the rows that an account says were passed over."""
    listed = re.sub(r"\(.*?\)", "", message.partition("passed over")[2].partition(". Check")[0])
    return sum(int(last or first) - int(first) + 1 for first, last in re.findall(r"(\d+)(?: to (\d+))?", listed))


@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", "\t.", ",,", "|."])
def test_sound_text_is_read_whole_and_every_other_row_is_named(tmp_path, caplog, delimiter, decimal):
    path = tmp_path / "runs.csv"
    for seed in range(60):
        rows, expected, others = generated(np.random.default_rng(seed))
        path.write_text(as_text(rows, delimiter, decimal))
        with caplog.at_level("INFO", "jaxrobust"):
            np.testing.assert_array_equal(read(path, decimal=decimal), expected)
        account = caplog.records[-1]
        assert f"read {len(expected)} row(s)" in account.message
        assert rows_named_in(account.message) == others
        assert account.levelname == "WARNING" or not others


def test_damaged_text_gives_the_right_numbers_or_a_refusal(tmp_path):
    path = tmp_path / "runs.csv"
    outcomes = []
    for seed in range(400):
        rng = np.random.default_rng(seed)
        rows, expected, _ = generated(rng)
        for row in rows:
            row[:] = [rng.choice(["STRAY", "STRAYsee log"]) if cell in ("ok", *NOTES[2:4]) else cell for cell in row]
        delimiter, decimal = rng.choice([",.", ";,", "\t.", ";.", "\t,"])
        path.write_text(as_text(rows, delimiter, decimal).replace("STRAY", '"'))
        try:
            found = read(path)
        except ValueError as error:
            assert re.search(r"row \d", str(error))
            outcomes.append("refused")
        else:
            np.testing.assert_array_equal(found, expected, err_msg=path.read_text())
            outcomes.append("read")
    assert min(outcomes.count("read"), outcomes.count("refused")) > 30


def test_workbooks_are_read_whole_whatever_decimal_mark_is_stated(tmp_path):
    for seed in range(25):
        rows, expected, _ = generated(np.random.default_rng(seed))
        save_workbook(tmp_path / "runs.xlsx", rows)
        np.testing.assert_array_equal(read(tmp_path / "runs.xlsx", decimal=[None, ",", "."][seed % 3]), expected)


def test_a_frame_is_read_as_its_file_is():
    for seed in range(40):
        rows, expected, _ = generated(np.random.default_rng(seed))
        headings = next(row for row in rows if "mass" in row)
        frame = pandas.DataFrame([row for row in rows if len(row) == 6 and row != headings], columns=headings)
        for given in (frame, frame.set_index("run")):
            np.testing.assert_array_equal(np.hstack(checked_data(PROBLEM, given)), expected)


@pytest.mark.parametrize(
    ("content", "expected", "account"),
    [
        ("run,w,mass\na,30,21\nb,70,95\nAverage,50,58", [[30, 21], [70, 95]], "row 4 (a summary, labelled 'average')"),
        ("w,mass\n30,21\n70,95\nTotal,116", [[30, 21], [70, 95]], "row 4 (a summary"),
        ("run,w,mass\na,30,21\n,,\n,,21", [[30, 21]], "row 4 (no variables)"),
        ("run,w,mass\n1,30,21\n# 2,31,22\n3,32,23", [[30, 21], [32, 23]], "row 3 (a comment)"),
        ("run,w,mass\n1,30,21\n#2,31,22", [[30, 21], [31, 22]], "Check row 3"),
        ("case,w,mass\nnominal,50,5\nmax,90,9", [[50, 5], [90, 9]], "Check row 3"),
        ("w,mass\n10,1\n20,5\n60,3\n30,3", [[10, 1], [20, 5], [60, 3], [30, 3]], "equals the average"),
        ("# mass, w\nw,mass\n30,21", [[30, 21]], "row 1 (above the headings)"),
        ("30,21\n31,22\nw,mass\n32,23", [[32, 23]], "rows 1 to 2 (above the headings)"),
        ("w,mass,time\nmm,kg,s\n30.5,21,7,", [[30.5, 21]], "row 2 (units)"),
        ("call,w,mass\n1,30,21\n2,31,", [[30, 21]], "row 3 (still to be run)"),
        ("w,mass,error\n30,21,none\n31,22,0.002\n32,0,3", [[30, 21], [31, 22], [32, 0]], "Check row 4"),
    ],
)
def test_doubtful_rows_are_named(tmp_path, caplog, content, expected, account):
    (tmp_path / "t.csv").write_text(content)
    np.testing.assert_array_equal(read(tmp_path / "t.csv", PLATE), expected)
    assert account in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('w,mass,note\n30,21,"as built\n31,22,ok', "row 2 has a quotation mark"),
        ('w,mass\n30,21\n# see,"the log\n31,22', "row 3 has a quotation mark"),
        ("w,mass,error\n31,0,solver diverged", "also the error 'solver diverged'"),
        ("run,w,mass\na,30,21\nb,70,95\nAverage,40,33", "row 4 is labelled 'average', but does not summarize"),
        ("w,mass,note\n30,21,\n30,5,21,", "row 3 has 4 cells under 3 headings"),
        ("w,mass,fidelity\n30,21,0\n30,22,1", "levels of fidelity"),
    ],
)
def test_rows_that_could_be_either_are_refused(tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "t.csv", PLATE)


def test_a_failed_first_row_of_options_is_not_one_of_units(tmp_path):
    problem = rb.Problem(None, {"alloy": rb.Choice(["steel", "brass"])}, objective=rb.Minimize("mass"))
    (tmp_path / "t.csv").write_text("alloy,mass\nbrass,failed\nsteel,2")
    np.testing.assert_array_equal(read(tmp_path / "t.csv", problem), [[1, np.nan], [0, 2]])


def test_gaps_do_not_cut_a_sheet_short_and_a_long_one_is_refused(tmp_path):
    save_workbook(tmp_path / "t.xlsx", [["w", "mass"], *[[5, 1.5], *[[]] * 9] * 250])
    assert len(files.read_table(tmp_path / "t.xlsx", PLATE, tolerated=1, most=250).evaluations) == 250
    for most in (249, 10):
        with pytest.raises(ValueError, match=f"limit here is {most}"):
            files.read_table(tmp_path / "t.xlsx", PLATE, tolerated=1, most=most)


@pytest.mark.parametrize(
    ("saved", "flags", "expected"),
    [("6", "", 6), ("", "", None), ("0", 'fullCalcOnLoad="1"', None), ("0", 'calcMode="manual" calcOnSave="0"', None)],
)
def test_a_formula_gives_its_value_only_if_it_was_calculated(tmp_path, saved, flags, expected):
    save_workbook(tmp_path / "typed.xlsx", [["w", "mass"], [2, "=A2*3"]])
    with zipfile.ZipFile(tmp_path / "typed.xlsx") as typed, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as book:
        for name in typed.namelist():
            xml = re.sub(r"</f><v ?(/>|></v>)", f"</f><v>{saved}</v>", typed.read(name).decode())
            book.writestr(name, re.sub(r"<calcPr[^>]*>", f"<calcPr {flags}/>", xml))
    if expected is None:
        with pytest.raises(ValueError, match=r"row 2, column 2 .* no calculated value"):
            read(tmp_path / "t.xlsx", PLATE)
    else:
        np.testing.assert_array_equal(read(tmp_path / "t.xlsx", PLATE), [[2, expected]])


def test_text_in_a_sheet_is_no_more_guessed_than_in_a_csv_file(tmp_path):
    save_workbook(tmp_path / "t.xlsx", [["w", "mass"], [2, "1,234"], [3, 6.125]])
    with pytest.raises(ValueError, match="state the decimal mark"):
        read(tmp_path / "t.xlsx", PLATE)
    np.testing.assert_array_equal(read(tmp_path / "t.xlsx", PLATE, decimal=","), [[2, 1.234], [3, 6.125]])


def test_a_sheet_with_a_misspelt_heading_is_named(tmp_path, caplog):
    book = openpyxl.Workbook()
    for title, rows in {"May": [["w", "mass"], [2, 6]], "June": [["w", "mas"], [3, 9]], "Notes": [["dry"]]}.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    np.testing.assert_array_equal(read(tmp_path / "t.xlsx", PLATE), [[2, 6]])
    assert "Passed over sheet 'June': row 1 has no column 'mass'" in caplog.text
    assert "Notes" not in caplog.text


@pytest.mark.parametrize(
    ("heading", "cells", "warning"),
    [
        ("error", (",2%", ",<0.01", ",\u00b10.1"), None),
        ("fill", (",40%", ",50%", ",60%"), None),
        ("note", (",first", "", ""), None),
        ("finish", (",average", ",good", ",poor"), "row 2, which was read although it is labelled 'average'"),
        ("status", (",ok", ",Diverged", ",ok"), "row 3, which was read although it is marked 'diverged'"),
        ("seconds", (",9", "", ",8"), "row 3, which was read although it has fewer cells"),
    ],
)
def test_a_further_column_costs_no_row_and_hides_no_doubt(tmp_path, caplog, heading, cells, warning):
    problem = rb.Problem(None, {"w": rb.Box(0, 100)}, objective=rb.Minimize("m"))
    rows = [f"{w},{w / 10}{cell}\n" for w, cell in zip((30, 40, 50), cells, strict=True)]
    (tmp_path / "t.csv").write_text(f"w,m,{heading}\n{''.join(rows)}", encoding="utf-8")
    assert rb.read_csv(tmp_path / "t.csv", problem).outputs.ravel().tolist() == [3, 4, 5]
    assert warning in caplog.text if warning else not caplog.text
