"""Eclipse decks: every operation on the wanted array is applied or refused."""

import tracemalloc
from itertools import groupby

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_array_equal

from lod_fenicsx.io import load_field, read_field
from lod_fenicsx.runtime.parallel import on_root

GRID = "DIMENS\n 3 1 2 /\nPERMX\n 1 2 3 4 5 6 /\n"
PERMX = np.array([[1, 4], [2, 5], [3, 6]])


@pytest.fixture
def save(folder):
    def write(text, name="CASE.DATA"):
        (folder / name).parent.mkdir(exist_ok=True)
        on_root(MPI.COMM_WORLD, lambda: (folder / name).write_text(text))
        return folder / name

    return write


def test_a_full_deck(save):
    save("PERMX -- from a model / not the end\n1 2 -- a comment\n3 4 5 6/ ignored\n", "sub/k--x.inc")
    save("INCLUDE\n '$DIR/k--x.inc' /\n", "sub/outer.inc")
    deck = save(
        "RUNSPEC\nTITLE\nPERMX study\nDIMENS\n3 1 2 /\nPATHS\n'DIR' 'sub' /\n/\nOIL\nGRID ======\n"
        "RPTGRID\nPERMX PERMY /\nDXV\n1 2 4 /\nDY\n6*9 /\nDZ\n3*0.5 /\nINCLUDE\n./sub/outer.inc /\n"
        "CARFIN\n'L' 1 1 1 1 1 1 2 2 2 /\nPERMX\n8*7 /\nENDFIN\nSKIP\nPERMX\n6*0 /\nENDSKIP\n"
        "ACTNUM\n0 5*1 /\nMULTZ\n6*0.5 /\nPROPS\nINCLUDE\n'tables.inc' /\nEND\nPERMX\n6*0 /\n"
    )
    field = load_field(deck)
    assert_array_equal(field.values, PERMX)
    assert field.axes == (0, 2)
    assert [list(widths) for widths in field.spacing] == [[1, 2, 4], [0.5, 0.5]]
    assert_array_equal(field.inactive, PERMX == 1)
    for note, word in zip(field.notes, ["CARFIN", "tables.inc", "ACTNUM", "MULTZ"], strict=True):
        assert word in note


def test_geometry_that_is_not_used_is_named(save):
    with pytest.warns(UserWarning, match="corner-point geometry is not used"):
        assert_array_equal(read_field(save(GRID + "ZCORN\n48*0 /\n")), PERMX)
    field = load_field(save(GRID + "DX\n1 1 1 1 1 2 /\n"))
    assert field.spacing[0] is None
    assert "DX varies" in field.notes[0]


def test_a_record_without_a_box_keeps_that_of_its_list(save):
    text = GRID + "MULTIPLY\nPERMX 2 1 1 /\nPERMX 5 /\n/\nADD\nPERMX 1 /\n/\n"
    assert_array_equal(read_field(save(text)), PERMX * [[10], [1], [1]] + 1)


def test_faults_in_other_arrays_do_no_harm(save):
    text = GRID + "PORO\n1 2 /\nOPERATE\nPERMZ 6* MULTX PERMX 2 /\n/\n"
    with pytest.warns(UserWarning, match="PORO is not searched"):
        assert_array_equal(read_field(save(text)), PERMX)


DOUBLE = "MULTIPLY\nPERMX 2 /\n/\n"


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        (f"SKIP100\n{DOUBLE}ENDSKIP\n", 1),
        (f"SKIP300\n{DOUBLE}ENDSKIP\n", 2),
        (f"skip the old tuning\n{DOUBLE}ENDSKIP here\n{DOUBLE}", 2),
        (f"INCLUDE\nskip.inc /\n{DOUBLE}ENDSKIP\n", 1),
        (f"TITLE\n\n{DOUBLE}", 2),
        ("MULTIPLY by 3 in m/s\nPERMR 2 /\n/\n", 2),
        ("PERMX 2019\n2 4 6 8 10 12 /\n", 2),
        (f"BOX 2\n1 3 1 1 1 2 /\n{DOUBLE}", 2),
        ("PERMX ****\n2 4 6 8 10 12 /\n", 2),
        ("PERMX 2 4 6\n8 10 12 /\n", 2),
        ("INCLUDE the tuning\n'double.inc' /\n", 2),
        ("INCLUDE 'double.inc' /\nINCLUDE double.inc\n/\n", 4),
    ],
)
def test_what_is_skipped_and_what_stands_beside_a_keyword(save, text, factor):
    save("SKIP\n", "skip.inc")
    save(DOUBLE, "double.inc")
    assert_array_equal(read_field(save(GRID + text)), factor * PERMX)


def test_cells_without_a_value_take_that_of_the_top_layer_or_zero(save):
    path = save("DIMENS\n2 1 2 /\nPERMZ\n5 6 2* /\nBOX\n1 2 1 1 1 1 /\nPERMX\n1 2 /\n")
    assert read_field(path).tolist() == [[1, 1], [2, 2]]
    assert read_field(path, keyword="PERMZ").tolist() == [[5, 0], [6, 0]]


def test_an_operation_beside_its_keyword_is_applied_with_a_warning(save):
    with pytest.warns(UserWarning, match="OPM Flow ignores it"):
        assert_array_equal(read_field(save(GRID + "MULTIPLY PERMX 2 /\n/\n")), 2 * PERMX)
        assert_array_equal(read_field(save(GRID + "COPY PERMX PERMY/\n/\n"), keyword="PERMY"), PERMX)


def test_a_list_takes_no_box_from_a_file_of_the_same_name(save):
    save("MULTIPLY\nPERMX 10 1 1 /\n/\n", "a/m.inc")
    save(DOUBLE, "b/m.inc")
    found = read_field(save(GRID + "INCLUDE\n'a/m.inc' /\nINCLUDE\n'b/m.inc' /\n"))
    assert_array_equal(found, PERMX * [[20], [2], [2]])


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("PERMXY\n6*1 /\n", "full tensor .*PERMXY"),
        ("RADIAL\n", "radial"),
        ("SPECGRID\n3 1 2 1 T /\n", "radial"),
        ("MULTFLT\nF1 0.1 /\n/\n", "MULTFLT"),
        ("MINPV\n5 /\n", "MINPV"),
        ("PORO\n0 5*0.2 /\n", r"1 of 6 cells are inactive \(PORO\)"),
        ("ACTNUM\n-1 2 4*1 /\n", r"1 of 6 cells are inactive \(ACTNUM\)"),
        ("EQUALS\nPORO 0.2 1 1 /\n/\n", r"4 of 6 cells are inactive \(PORO\)"),
        ("EDIT\nPERMX\n6*0 /\n", r"after the GRID section .*PERMX"),
        ("METRIC\nGRIDUNIT CM /\n", "from GRIDUNIT's CM to the deck's METRES"),
        ("GRIDUNIT\nYARDS /\n", "'YARDS' is not"),
        ("DZ\n6*1 /\nTOPS\n10 11 12 /\n", "TOPS dips by 2"),
    ],
)
def test_what_bears_on_the_answer_is_named(save, text, word):
    with pytest.warns(UserWarning, match=word):
        assert_array_equal(read_field(save(GRID + text)), PERMX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("PERMX\n6*1 /\n", "give `shape`"),
        ("DIMENS\n3 1 2 /\nPORO\n6*1 /\n", "no PERMX.*PORO"),
        ("DIMENS\n3 1 2 /\nPERMX\n5*1 /\n", "line 3: there are 5 values for 6 cells"),
        ("DIMENS\n3 1 2 /\nPERMX\n6*1\n", "slash is missing"),
        ("DIMENS\n3 1 2 /\nPERMX\nk.dat\n/\n", "'k.dat' stands where a number should"),
        ("DIMENS\n3 1 2 /\nPERMX\n2* 1 2* 1 /\n", "no value in 4 of 6"),
        ("DIMENS\n600 600 600 /\nPERMX\n999999999999*1 /\n", "999,999,999,999 values"),
        ("DIMENS\n99999 99999 99999 /\nPERMX\n1 /\n", "over the limit"),
        (GRID + "INCLUDE\n'CASE.DATA' /\n", "include itself"),
        (GRID + "MULTIPLY\nPERMX 2 1 4 /\n/\n", "1 to 4 is outside"),
        (GRID + "MULTIPLY\nPERMX 2 /\nPORO\n6*1 /\n", "one to end the list"),
        (GRID + "COPY\nPERMY PERMX /\n/\n", "PERMY has no values"),
        (GRID + "MULTIREG\nPERMX 2 1 M /\n/\n", "MULTIREG.*not supported"),
        (GRID + "PERMY\n6*1 /\nOPERATE\nPERMY 6* ABS PORO /\n/\nCOPY\nPERMY PERMX /\n/\n", "OPERATE"),
        (GRID + "SCALEBY\n'PORO' 2 /\n'PERMX' 2 /\n/\n", "SCALEBY.*not supported"),
        (GRID + "IMPORT\n'k.bin' /\n", "IMPORT"),
    ],
)
def test_refusals_are_named_and_allocate_nothing(save, text, message):
    path = save(text)
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        read_field(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000


def test_includes_must_exist_and_end(save):
    with pytest.raises(FileNotFoundError, match="gone.inc"):
        read_field(save(GRID + "INCLUDE\n'gone.inc' /\n"))
    paths = [save(f"INCLUDE\n{i + 1}.inc /\n", f"{i}.inc") for i in range(33)] + [save(GRID, "33.inc")]
    assert_array_equal(read_field(paths[1]), PERMX)
    with pytest.raises(ValueError, match="limit of 32 levels"):
        read_field(paths[0])


def array_text(rng, name, values):
    words = [f"{len(list(run))}*{value}" for value, run in groupby(values.ravel("F").tolist())]
    gaps = rng.choice([" ", "\t", "\r\n", " -- it's 3*9 /\n"], len(words))
    return f"{name}\n" + "".join(word.removeprefix("1*") + gap for word, gap in zip(words, gaps)) + "/\n"


@pytest.mark.parametrize("seed", range(30))
def test_random_operations_match_numpy(save, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 5, 3)
    arrays = {name: rng.choice([0.5, 2.0, 1e-7], shape) for name in ("PERMX", "PERMY", "PERMZ")}
    text = f"{rng.choice(['DIMENS', 'SPECGRID'])}\n{' '.join(map(str, shape))} /\n"
    text += "".join(array_text(rng, name, values) for name, values in arrays.items())
    for _ in range(8):
        (target, other), value = rng.permutation(list(arrays))[:2], rng.choice([0.25, 3.0])
        ranges = [sorted(rng.integers(1, n + 1, 2)) for n in shape]
        indices = " ".join(str(index) for pair in ranges for index in pair)
        style = rng.choice(["inline", "BOX", "none"])
        box = ... if style == "none" else tuple(slice(first - 1, last) for first, last in ranges)
        old = arrays[target][box]
        results = {
            "COPY": arrays[other][box],
            "MULTIPLY": old * value,
            "ADD": old + value,
            "EQUALS": value,
            "MINVALUE": np.maximum(old, value),
            "MAXVALUE": np.minimum(old, value),
            "values": rng.choice([7.0, 8.0], old.shape),
        }
        operation = rng.choice(list(results)[: -1 if style == "inline" else None])
        items = f"'{other}' {target}" if operation == "COPY" else f"{target} {value}"
        step = f"{operation}\n{items} {indices if style == 'inline' else rng.choice(['', '6*'])} /\n/\n"
        step = array_text(rng, target, results["values"]) if operation == "values" else step
        text += f"BOX\n{indices} /\n{step}ENDBOX\n" if style == "BOX" else step
        arrays[target][box] = results[operation]
    path = save(text)
    for name, values in arrays.items():
        assert_array_equal(read_field(path, keyword=name), values)
