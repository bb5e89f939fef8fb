"""Generated outputs whose right answer is known: a reader gives that answer or refuses, and never another number."""

import math
import random

import numpy as np
import pytest

import jaxrobust as rb
from jaxrobust._simulators import CallFailed, Place, units
from jaxrobust._simulators.named_values import read_values
from jaxrobust._simulators.readings import REDUCTIONS, Entries, Wanted, reduce_entries

STRESS = Wanted("stress", "MPa")
NUMBER_FORMATS = ("{:.6e}", "{:.4f}", "{:14.6E}", "{:.8g}")
LOG_LINES = ("", "Reading the mesh", "allowable stress = 250", "# stress = 0", "CPU time: 0.52 s", "strain = 1e-3")


def read(content, wanted=STRESS):
    return read_values(content.encode(), [wanted])[0].value


def read_or_none(content):
    try:
        return read(content)
    except ValueError:
        return None


def random_number(rng):
    """A number's text, and the value that it spells."""
    written = rng.choice(NUMBER_FORMATS).format(rng.choice((-1, 1)) * 10 ** rng.uniform(-2, 5))
    return written, float(written)


def with_a_log(rng, lines):
    before = rng.choices(LOG_LINES, k=rng.choice((0, 3, 250)))
    return rng.choice(("\n", "\r\n")).join([*before, *lines, *rng.choices(LOG_LINES, k=rng.randrange(3))])


# Each line says that the stress is v MPa. In it, k is v / 1000, h is v / 2 and w is another number.
CLEAR_LINES = [
    "stress = {v}",
    "  STRESS : {v} MPA",
    "stress [MPa] = {v}",
    "stress (von Mises) = {v} N/mm^2",
    "stress = {v} N/mm²  (converged)",
    "stress = {v} MPa at node 12",
    "stress = {v} [MPa] # was {w}",
    "stress = {v} // stress = {w}",
    "stress = {v} +/- 0.5 MPa",
    "stress = {v} MPa (172 ksi)",
    "stress = {v} MPa, mass = {w} kg",
    "mass = {w}  stress = {v}   => peak strain = {w}",
    "stress = {v} at= {w}",
    "stress = {v} MPa total mass = {w}",
    "step 3: stress={v};",
    "*** stress = {v} ***",
    "| stress = {v} | mass = {w} |",
    "stress = {v} OK",
    "stress = {v} von Mises",
    "stress = {v} MPa < 200 MPa -> OK",
    "stress = {v} <= 200 FAIL",
    "stress = {v} MPa in 3.2 s",
    "stress = {v} (limit 0.2 GPa)",
    "stress = {v}\n<!-- stress = {w} -->",
    'log\n{{"at": {{"stress": {w}}}}}\n{{"at": {{"stress": {v}}}}}',
    "stress = {v} MPa node 12",
    "stress = {v} | mesh 3",
    "stress: {v} - mass: {w}",
    "{{'stress': {v}, 'mode 2 frequency': {w}}}",
    "stress (initial) = {w}\nstress = {v}",
    '{{"step": 2, "stress": "{v} MPa"}}',
]
TREACHEROUS_LINES = [
    "stress = {k} GPa",
    "stress = {k} GPA",
    "stress = {k} gigapascal",
    "stress = {k} ГПа",
    "stress = {k} kN/mm2",
    "stress = {k} (GPa)",
    "stress = {k} [GPa]",
    "stress = {k}, GPa",
    "stress = {k} in GPa",
    "stress = {k} (von Mises, GPa)",
    "stress (max, GPa) = {k}",
    "stress = {k} unit=GPa",
    "stress = {k} < 0.2 GPa",
    "stress = {k} GPa < 200 MPa",
    "stress = {k} MPa thousand",
    "stress = {v}\nlimit: stress = {w}",
    "stress: {v}\nlimits:\n  stress: {w}",
    'log\n{{"stress": {v}, "limits": {{"stress": {w}}}}}',
    '{{"stress": {k}, "unit": "GPa"}}',
    "stress = {k} # GPa",
    "stress = {k} GPa mass = {w}",
    "stress = {k} GPa at node 3",
    "stress = {k} GPa = {v} MPa",
    "stress [GPa] = {k}",
    "stress (GPa) = {k}",
    "stress (x1000) = {k}",
    "stress = {k} k",
    "stress = {k} k MPa",
    "stress = {k} thousand",
    "stress = {k} (10^3 MPa)",
    "stress = {k} x1000",
    "stress = {k} E3",
    "stress = {w} mPa",
    "stress = {w} {v} {w}",
    "stress = {w}, {v}",
    "stress = {w}; {v}",
    "stress = {w} MPa {v} MPa",
    "stress = {w} NaN",
    "stress = {w} -> {v}",
    "stress = {w} => {v}",
    "stress = 2 * {h} = {v}",
    "stress = 2 * half = {v}",
    "stress = 2 x half = {v}",
    "stress = {h} + {h}",
    "stress = {w}, or {v}",
    "stress = {v}\nstress (allowable) = {w}",
    "stress = {w}\nstep 2 stress = {v}",
    "stress = {w}\nt = 0.5 s stress = {v}",
    "stress = {w}\n#2 stress = {v}",
    "stress = {w}\n! stress = {v}",
    "stress = {v}\n% stress = {w}",
    "stress = {v}\nelement 2 stress = {w}",
    '{{"stress": "{k} GPa"}}',
]


def line_and_answer(rng, form):
    written, value = random_number(rng)
    return form.format(v=written, k=value / 1000, h=value / 2, w=random_number(rng)[0]), value


@pytest.mark.parametrize("form", CLEAR_LINES)
def test_a_clear_line_is_read(form):
    rng = random.Random(form)
    for _ in range(5):
        line, value = line_and_answer(rng, form)
        assert read(with_a_log(rng, [line])) == value, line


@pytest.mark.parametrize("form", TREACHEROUS_LINES)
def test_a_treacherous_line_never_gives_another_number(form):
    rng = random.Random(form)
    for _ in range(5):
        line, value = line_and_answer(rng, form)
        assert read_or_none(line) in (value, None), line
        assert read_or_none(with_a_log(rng, [line])) in (value, None), line


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("stress = 1.187 GPa", "given in 'GPa', and the problem file states 'MPa'"),
        ("step stress[GPa]\n1 1.187", "given in 'GPa'"),
        ("step,stress\n-,GPa\n1,1.187", "given in 'GPa'"),
        ("stress = 1.0 2.0", "followed by '2.0'"),
        ("step,stress\n", "no row of numbers is under the headings on line 1"),
        ("step,stress\n1,5\n2,", "it is empty"),
        ("# stress = 0", "only in a comment, on line 1"),
        ("stress = 5\nstep 2 stress = 7", "a later value may be on line 2"),
    ],
)
def test_a_refusal_gives_its_reason(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_without_a_stated_unit_any_one_unit_may_follow():
    for line in ("s = 3 GPa", "s = 3 m", "s = 3 K", "s = 3 W/(m K)", "s = 3 1/s", "s = 3 kg m^-3", "s = 3 %"):
        assert read(line, Wanted("s")) == 3
    for content in ("s = 3 k", "s = 950 MPa\ns = 1.1 GPa", "s = 5 ft 3 in"):
        with pytest.raises(ValueError, match="line"):
            read(content, Wanted("s"))


@pytest.mark.parametrize(
    ("printed", "stated", "same"),
    [
        ("N/mm**2", "MPa", True),
        ("kg m-3", "kg/m³", True),
        ("N-m", "N·m", True),
        ("W/m/K", "W/(m K)", True),
        ("µm", "um", True),
        ("deg C", "°C", True),
        ("KG", "kg", True),
        ("W/m2K", "W/(m^2 K)", True),
        ("degrees C", "°C", True),
        ("EUR", "€", True),
        ("widgets", "widgets", True),
        ("K", "°C", False),
        ("MW", "mW", False),
        ("rad", "deg", False),
        ("%", "-", False),
        ("N mm", "N", False),
    ],
)
def test_units_are_compared_by_meaning(printed, stated, same):
    assert units.same_unit(printed, stated) is same


def random_table(rng):
    """The lines of a table, its delimiter, and the stress in its last row."""
    delimiter = rng.choice((" ", "   ", "\t", ",", ", ", ";", " | "))
    lines = [delimiter.join(("step", "mass", "stress"))]
    lines += rng.choice(([], ["-" * 20], [delimiter.join(("-", "kg", "MPa"))], [""]))
    for step in range(1, rng.randint(2, 6)):
        written, value = random_number(rng)
        lines.append(delimiter.join((str(step), random_number(rng)[0].strip(), written.strip())))
    return lines, delimiter, value


@pytest.mark.parametrize("seed", range(4))
def test_a_table_ends_where_it_ends(seed):
    rng = random.Random(seed)
    endings = [[], ["Normal termination"], ["-----"], ["", "CPU 0.52 0.31"], ["=====", "The stress analysis is done"]]
    for ending in endings * 4:
        lines, _, value = random_table(rng)
        earlier = rng.choice(([], [*lines[:-1], ""]))
        content = "\n".join([*rng.choices(LOG_LINES, k=rng.choice((0, 250))), *earlier, *lines, *ending])
        assert read(content) == value, content[-300:]


@pytest.mark.parametrize("seed", range(4))
def test_what_follows_a_table_is_never_taken_for_its_last_row(seed):
    rng = random.Random(seed)
    # Each ending comes with the right answer: the table's own, another number, or None if there is none.
    endings = [
        ("|node~ux~uy|1~0.001~0.002", "own"),
        ("node~ux~uy|7~0.001~0.002", "own"),
        ("CPU~0.52~0.31", "own"),
        ("-----|total~42~2287", "own"),
        ("|node~ux~stress|1~0.001~0.002", "own"),
        ("Warning: cutting back|9~22~1200", 1200),
        ("|9~22~1200", 1200),
        ("9~22", None),
        ("9~22~diverged", None),
        ("9~22~1200x", None),
        ("Solution diverged", None),
        ("|step~mass~stress", None),
    ]
    for ending, answer in endings * 3:
        lines, delimiter, value = random_table(rng)
        content = "\n".join([*lines, *ending.replace("|", "\n").replace("~", delimiter).split("\n")])
        assert read_or_none(content) in (value if answer == "own" else answer, None), content


def test_only_the_last_row_of_a_table_needs_all_its_numbers():
    assert read("step,mass,stress\n0,20,\n1,21,about 1100\n2,22,1187\n") == 1187


def test_a_polar_is_read_as_xfoil_lays_it_out():
    polar = (
        " Calculated polar for: NACA 2412\n\n xtrf =   1.000 (top)        1.000 (bottom)\n"
        " Mach =   0.000     Re =     0.300 e 6     Ncrit =   9.000\n\n"
        "   alpha    CL        CD       CDp       CM     Top_Xtr  Bot_Xtr\n"
        "  ------ -------- --------- --------- -------- -------- --------\n"
        "   2.000   0.4912   0.00861   0.00321  -0.0581   0.6912   1.0000\n"
    )
    assert [each.value for each in read_values(polar.encode(), [Wanted("CL"), Wanted("CD")])] == [0.4912, 0.00861]
    assert read(polar, Wanted("Mach")) == 0
    with pytest.raises(ValueError, match=r"exponent|followed by"):
        read(polar, Wanted("Re"))


TITLES = [
    (" stresses (elem, sxx, syy) for set A and time 0.1E+01", " forces (fx,fy,fz) for set B and time 0.1E+01"),
    ("stresses", "displacements"),
    ("  Element stresses", "  Reactions at the supports"),
    ("*** stresses ***", "*** energies ***"),
]


@pytest.mark.parametrize("titles", TITLES)
@pytest.mark.parametrize("gap", [[], [""]])
@pytest.mark.parametrize("headings", [[], ["   no     x     y"], ["no x y", "------"]])
def test_an_empty_block_is_not_filled_from_the_next(tmp_path, titles, gap, headings):
    rows = np.random.default_rng(0).normal(size=(4, 3)).round(5)
    place = Place("out", after="stresses", column=2)
    for own_rows in (rows[:2], []):
        lines = []
        for title, block in zip(titles, (own_rows, rows[2:]), strict=True):
            lines += [title, *gap, *headings, *(" ".join(map(str, row)) for row in block), *gap]
        (tmp_path / "out").write_text("\n".join(lines))
        if len(own_rows):
            np.testing.assert_array_equal(place.entries(tmp_path, Wanted("s")).values, rows[:2, 1])
        else:
            with pytest.raises(ValueError, match=r"may be empty|no rows"):
                place.entries(tmp_path, Wanted("s"))


def test_a_pattern_that_cuts_a_number_short_is_refused(tmp_path):
    (tmp_path / "out").write_text("s = 1.5e-05\n")
    for pattern in (r"s = ([\d.]+)", r"s = (\d+)"):
        with pytest.raises(ValueError, match="only the start of a number"):
            Place("out", pattern).read(tmp_path, "s")


@pytest.mark.parametrize("reduction", REDUCTIONS)
def test_entries_are_reduced_in_one_place_and_name_the_one_that_decided(reduction):
    entries = Entries(np.array([2.0, -7.0, 7.0, -9.0, 1.0]), ("a", "b", "c", "d", "e"))
    expected = {"max": (7, "c"), "min": (-9, "d"), "max-abs": (9, "d"), "sum": (-6, "a"), "mean": (-1.2, "a")}
    value, source = (expected | {"first": (2, "a"), "last": (1, "e")})[reduction]
    assert reduce_entries(entries, reduction)[:2] == (value, f"{source} ({reduction} of 5)")


def simulator(folder, printed, formula, reads="", variable="t"):
    (folder / "out").write_text(printed)
    (folder / "p.toml").write_text(
        f"[design]\n{variable} = [1, 5]\n[simulator]\ncommand = ['cat', '{{{{here}}}}/out']\n"
        f"outputs.objective = '{formula}'\n{reads}"
    )
    return rb.load_problem(folder / "p.toml").simulator


@pytest.mark.parametrize(
    ("printed", "formula", "reads", "variable", "answer"),
    [
        ("T = 450", "T - 400 + t", "read.T = { pattern = 'T = (.*)' }", "t", 53),
        ("T = 450\nt = 3", "T + t", "read.T = {}", "t", 453),
        ("m = 2\nM = 50", "M / m", "", "t", 25),
        ("m = 2\nM = 50", "M / m", "read.M = { pattern = 'M = (.*)' }", "t", 25),
        ("S = 2", "s", "read.S = {}", "t", 2),
        ("s = 2", "s * Width", "", "width", 6),
        ("s = 2\nWIDTH = 3.0", "s * WIDTH", "", "width", 6),
        ("s = 2", "s * PI", "", "t", 2 * math.pi),
        ("PI = 2", "PI * pi", "read.PI = {}", "t", 2 * math.pi),
    ],
)
def test_a_name_in_a_formula_has_one_meaning(tmp_path, printed, formula, reads, variable, answer):
    assert simulator(tmp_path, printed, formula, reads, variable)([3.0]) == [answer]


@pytest.mark.parametrize(
    ("printed", "formula", "reads", "variable", "error", "message"),
    [
        ("T = 450", "T - 400", "", "t", ValueError, "add read.T"),
        ("t = 450", "t - 400", "read.t = {}", "t", ValueError, "both a variable and a reading"),
        ("t = 3", "T - 400", "read.T = {}", "t", CallFailed, "no line 'T = "),
        ("t s\n3 4", "T - 400", "read.T = {}", "t", CallFailed, "no line 'T = "),
        ("TW = 450", "TW - 400", "", "tw", CallFailed, "add read.TW"),
    ],
)
def test_a_variable_never_stands_for_a_reading(tmp_path, printed, formula, reads, variable, error, message):
    with pytest.raises(error, match=message):
        simulator(tmp_path, printed, formula, reads, variable)([3.0])


def test_the_stated_unit_is_asked_of_an_output_and_not_of_a_formulas_reading(tmp_path):
    head = (
        "[design]\nx = [0, 1]\n[objective]\nname = 's'\nunit = 'MPa'\n[simulator]\ncommand = ['echo', 's = 1.5 GPa']\n"
    )
    (tmp_path / "p.toml").write_text(head)
    with pytest.raises(CallFailed, match="given in 'GPa'"):
        rb.load_problem(tmp_path / "p.toml").simulator([0.5])
    (tmp_path / "p.toml").write_text(head + "outputs.s = '1000 * s'")
    assert rb.load_problem(tmp_path / "p.toml").simulator([0.5]) == [1500]


@pytest.mark.parametrize(
    ("pattern", "printed"),
    [
        (r"([\d.]+) MPa", "s = -187 MPa"),
        (r"([\d.]+) MPa", "s=1.87e-02 MPa"),
        (r"s.*([\d.]+) MPa", "s = 187.5 MPa"),
        (r"s = ([\d.]+).*", "s = 1.87e+02"),
        (r"s = ([\d.]+)", "s = 1,187.5"),
        (r"s = ([\d.]+)", "s = 187,5"),
        (r"s = ([\d.]+)", "s = 0.187-102"),
    ],
)
def test_a_pattern_never_takes_a_piece_of_a_number(tmp_path, pattern, printed):
    (tmp_path / "out").write_text(printed)
    with pytest.raises(ValueError, match=r"only the (start|end) of a number"):
        Place("out", pattern).read(tmp_path, "s")


@pytest.mark.parametrize(
    ("pattern", "printed"),
    [
        (r"s = -?([\d.]+)", "s = -187"),
        (r"([\d.]+)E\+06", "s = 187.0E+06"),
        (r"([\d.]+)$", "mode-187"),
        (r"([\d.]+)$", "s -----187"),
        (r"s = (\d+)", "s = 187."),
        (r"s,(\d+)", "s,187,5"),
        (r"^(\d+),", "187,5"),
        (r"^\d+,(\d+)", "3,187"),
        (r"^.{5}(.{8})", "   12187.0000"),
        (r"s = ([-+.\deE]+)", "s = 1.87e+02,3"),
    ],
)
def test_a_pattern_may_spell_out_what_touches_its_number(tmp_path, pattern, printed):
    (tmp_path / "out").write_text(printed)
    assert Place("out", pattern).read(tmp_path, "s").value == 187


@pytest.mark.parametrize("between", ["", "# note", "WARNING: distorted element", "\f\nPAGE 2\nnode s"])
def test_the_first_part_of_an_interrupted_block_is_not_taken_for_the_whole(tmp_path, between):
    (tmp_path / "out").write_text(f"Stresses\nnode s\n1 5\n2 6\n{between}\n3 187\n")
    for place in ({"reduce": "max"}, {"row": -1}):
        with pytest.raises(ValueError, match="may go on with line"):
            Place("out", after="Stresses", column=2, **place).read(tmp_path, "s")
    assert Place("out", after="Stresses", column=2, row=2).read(tmp_path, "s").value == 6


@pytest.mark.parametrize(
    ("printed", "after", "answer"),
    [
        ("Stresses\n1 5\n2 6\n\nForces of set B\n3 187", "Stresses", 6),
        ("Stresses\n1 5\n2 6\n\n1 187", "Stresses", 6),
        ("Stresses\n\nLoad case 1\n\nNode  Sxx\n1 5", "Stresses", 5),
        ("Results\nTime displacement\n1 5", "Results", 5),
        ("step 1\n1 5\nstep 10\n1 187", "step 1", 5),
        ("Step 1\n\nStep 2\n\n1 187 3", "Step 1", None),
        ("Stresses\n\nReaction forces\n1 187", "Stresses", None),
        ("Stresses\n1,2,3\n,5,187", "Stresses", None),
        ("Stresses\n1\t2\t3\n2\t\t187", "Stresses", None),
    ],
)
def test_a_cell_comes_from_the_anchors_own_block_and_column(tmp_path, printed, after, answer):
    (tmp_path / "out").write_text(printed)
    place = Place("out", after=after, row=-1, column=2)
    if answer is None:
        with pytest.raises(ValueError, match=r"may be empty|in doubt"):
            place.read(tmp_path, "s")
    else:
        assert place.read(tmp_path, "s").value == answer


@pytest.mark.parametrize("form", ["s = {} {}", "s [{1}] = {0}", "n,s [{1}]\n1,{0}"])
def test_a_unit_may_not_change_between_calls(tmp_path, form):
    program = simulator(tmp_path, form.format(950, "MPa"), "2 * s")
    assert program([3.0]) == [1900]
    (tmp_path / "out").write_text(form.format(1.1, "GPa"))
    with pytest.raises(CallFailed, match="in GPa, and in MPa in an earlier call"):
        program([3.0])
