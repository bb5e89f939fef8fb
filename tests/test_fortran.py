"""Templates are read, and blocks are written, by gfortran's own formatted input and output."""

import random
import shutil
import subprocess

import numpy as np
import pytest

from jaxrobust._simulators import Place, Template
from jaxrobust._simulators.readings import Wanted
from jaxrobust._simulators.templates import FieldOverflow

pytestmark = pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")

# Each request is a line with a letter and a format, and a line of data. R reads two numbers under the format, and
# prints them in full. W prints an index and three numbers under the format.
SOURCE = """
program formats
  character(200) :: request
  double precision :: a, b, c
  integer :: n, status
  do
    read (*, '(A)', iostat=status) request
    if (status /= 0) exit
    if (request(1:1) == 'R') then
      read (*, request(2:)) a, b
      write (*, '(2ES30.17E3)') a, b
    else
      read (*, *) n, a, b, c
      write (*, request(2:)) n, a, b, c
    end if
  end do
end program
"""


@pytest.fixture(scope="module")
def fortran(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fortran")
    (folder / "formats.f90").write_text(SOURCE)
    subprocess.run(["gfortran", "formats.f90", "-o", "formats"], cwd=folder, check=True)

    def answer(requests):
        given = "".join(f"{request}\n{line}\n" for request, line in requests)
        done = subprocess.run([folder / "formats"], input=given, capture_output=True, text=True, check=True)
        return done.stdout.splitlines()

    return answer


def random_value(rng):
    """Often a round number, since those are the ones that lose their decimal point."""
    digits = rng.choice((1, 2, 3.5, rng.uniform(1, 10)))
    return float(f"{rng.choice('+-')}{digits}e{rng.randint(-12, 18)}")


@pytest.mark.parametrize(
    ("card", "descriptor", "spec"),
    [
        ("{{a}},{{b}}", "(2E20.6)", ""),
        ("{{a}},{{b}}", "(2F20.3)", ""),
        ("{{a:g}},{{b:g}}", "(2F20.3)", "g"),
        ("{{a:12g}}{{b:12g}}", "(2E12.4)", "g"),
        ("{{a:<13G}}{{b:013G}}", "(2E13.4)", "g"),
        ("{{a:8.0e}}{{b:8.0e}}", "(2E8.2)", ".0e"),
        ("{{a:10.2f}}{{b:10.2f}}", "(2F10.4)", ".2f"),
        ("{{a:10.4e}}{{b:10.4e}}", "(2D10.3)", ".4e"),
    ],
)
def test_fortran_reads_the_numbers_that_were_meant(fortran, card, descriptor, spec):
    rng = random.Random(card)
    template = Template(card, ["a", "b"], "card")
    accepted = []
    for _ in range(200):
        values = {"a": random_value(rng), "b": random_value(rng)}
        try:
            template.check_widths(values)
        except FieldOverflow:
            continue
        accepted.append(values)
    assert len(accepted) > 30

    lines = fortran([("R" + descriptor, template.fill(values)) for values in accepted])
    meant = [[float(format(value, spec)) for value in values.values()] for values in accepted]
    np.testing.assert_allclose(np.loadtxt(lines), meant, rtol=1e-11)


@pytest.mark.parametrize(
    ("descriptor", "rtol", "atol"),
    [
        ("(I5,3E12.5)", 1e-4, 0),
        ("(I5,3D14.6)", 1e-5, 0),
        ("(I5,1P,3E11.4)", 1e-4, 0),
        ("(I5,3ES14.5E3)", 1e-5, 0),
        ("(I5,3G13.5)", 1e-4, 0),
        ("(I5,3F9.2)", 0, 0.005),
        ("(I5,3F8.3)", 0, 0.0005),
        ("(I5,SP,3E12.5)", 1e-4, 0),
    ],
)
def test_a_block_that_fortran_wrote_is_read_whole_or_refused(fortran, tmp_path, descriptor, rtol, atol):
    rng = np.random.default_rng(list(descriptor.encode()))
    blocks = rng.choice([-1, 1], (120, 4, 3)) * 10 ** rng.uniform(-2, 2, (120, 4, 3))
    for block in blocks[30:]:
        block[rng.integers(4), rng.integers(3)] = rng.choice([np.nan, np.inf, -np.inf, 1e120, -1e-120, 5e3, 2e5])
    requests = [
        ("W" + descriptor, " ".join(map(str, [index, *row]))) for block in blocks for index, row in enumerate(block, 1)
    ]
    lines = fortran(requests)

    answered = 0
    for index, block in enumerate(blocks):
        rows = lines[4 * index : 4 * index + 4]
        (tmp_path / "out").write_text("\n".join([" STRESSES", *rows, " END"]))
        column = index % 3
        places = [(Place("out", after=after, column=column + 2), block[:, column]) for after in ("STRESSES", None)]
        places += [(Place("out", after="STRESSES", row=i + 1, column=column + 2), block[i, column]) for i in range(4)]
        for place, expected in places:
            try:
                found = place.entries(tmp_path, Wanted("s")).values
            except ValueError:
                assert index >= 30 or "SP" in descriptor, rows
                continue
            expected = np.atleast_1d(expected)
            assert found.shape == expected.shape, rows
            finite = np.isfinite(found)  # Asterisks are read as NaN, which fails the call.
            np.testing.assert_allclose(found[finite], expected[finite], rtol, atol, err_msg=str(rows))
            assert finite.all() or index >= 30
            answered += 1
    assert answered or "SP" in descriptor


@pytest.mark.parametrize("value", ["NaN", "Infinity", "-Infinity"])
@pytest.mark.parametrize("first", [True, False])
def test_a_row_that_starts_with_nan_or_infinity_does_not_end_its_block(fortran, tmp_path, value, first):
    rows = ["1 10 -2 -3", "3 900 -2 -3"]
    rows.insert(0 if first else 1, f"2 {value} -2.5 -3")
    lines = fortran([("W(I5,T1,3E12.5)", row) for row in rows])
    (tmp_path / "out").write_text("\n".join([" STRESSES", *lines]))
    with pytest.raises(ValueError, match="damaged"):
        Place("out", after="STRESSES", column=1, reduce="max-abs").read(tmp_path, "s")
