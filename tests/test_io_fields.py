"""Text, GSLIB, NumPy, raw and picture files give back the values that were written to them."""

import gzip
import io
import string
import tracemalloc

import numpy as np
import pytest
import scipy.io
import tifffile
from mpi4py import MPI
from numpy.testing import assert_array_equal
from PIL import Image

from lod_fenicsx.io import load_field, read_field, source
from lod_fenicsx.runtime.parallel import on_root

COMM = MPI.COMM_WORLD
ROWS = np.array([[1.5, 2, 3], [4, 5, 0.001]])
PLOT = np.array([[4, 1.5], [5, 2], [0.001, 3]])
PETREL_HEADER = "PETREL: Properties\n6" + "".join(
    f"\n{name} unit1 scale1" for name in ("i_index", "j_index", "k_index", "x_coord", "y_coord", "Perm")
)


@pytest.fixture
def save(folder):
    def write(name, content):
        content = content.encode() if isinstance(content, str) else content
        on_root(COMM, lambda: (folder / name).write_bytes(content))
        return folder / name

    return write


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def png(pixels):
    return written(lambda file: Image.fromarray(pixels).save(file, "PNG"))


@pytest.mark.parametrize(
    "content",
    [
        "1.5,2,3\n4,5,0.001",
        "\ufeff1.5, 2, 3\r\n\r\n,,,\r\n4, 5, 1.0D-3\r\n",
        '"V1" "V2" "V3"\n"1" 1.5 2 3\n"2" 4 5 0.001\n',
        "MATLAB export\n   1.5000000e+00   2.00e+00   3.0000000e+00\r\n   4.0e+00   5.0e+00   1.0e-03\r\n",
        "# name: K\n# type: matrix\n# rows: 2\n# columns: 3\n 1.5 2 3\n 4 5 0.001\n",
        "Layer 36 of 85\n\na;b;c\n1,5;2;3\n4;5;0,001\n",
        "1,5\t2\t3\n4\t5\t1,0E-03\n".encode("utf-16"),
        "perméabilité\n1.5\t\t2\t3\t\n4\t5\t1.0-003\n".encode("latin-1"),
        b"\xef\xbb\xbf1.5 2 3 # \xb5m\n4 5 0.001\n",
        '"1,5","2","3"\r"4","5","0,001"\r',
        "# a b c\n 1.5  2  3  # top\n 4  5  1e-3\n",
        ",0,1,2\n0,1.5,2,3\n1,4,5,0.001\n",
        "0,1,2\n1.5,2.0,3.0\n4.0,5.0,0.001\n",
        "y,x,k\n1,0,1.5\n0,0,4\n1,2,2\n0,2,5\n1,4,3\n0,4,0.001\n",
        gzip.compress(b"1.5 2 3\n4 5 .001\n"),
    ],
)
def test_a_table_looks_like_its_plot_however_it_is_saved(save, content):
    path = save("K.CSV", content)
    assert_array_equal(read_field(path), PLOT)
    assert_array_equal(read_field(path, (3, 2)), PLOT)


@pytest.mark.parametrize("text", ["1.5,2,3,\n4,5,0.001,\n", ";1,5;2;3\n;4;5;0,001\n"])
def test_an_empty_column_at_the_side_is_noted_and_shape_settles_it(save, text):
    path = save("a.csv", text)
    with pytest.warns(UserWarning, match="empty columns .* 4 x 2"):
        assert_array_equal(read_field(path), PLOT)
    assert_array_equal(read_field(path, (3, 2)), PLOT)
    assert_array_equal(read_field(path, (4, 2)), np.insert(PLOT, 0 if text[0] == ";" else 3, np.nan, axis=0))


def test_shape_settles_whether_the_first_row_and_column_are_coordinates(save):
    path = save("a.csv", ",10,20,30\n15,1.5,2,3\n5,4,5,0.001\n")
    with pytest.raises(ValueError, match="look like coordinates; give `shape` as 3 x 2"):
        read_field(path)
    assert_array_equal(read_field(path, (3, 2)), PLOT)
    assert_array_equal(read_field(path, (4, 3))[0], [5, 15, np.nan])


@pytest.mark.parametrize(
    ("header", "row", "keyword", "width"),
    [
        ("x (m),y (m),k [mD]", "{x},{y},{k}", None, 2),
        ("x;y;Perm (mD);poro", "{x};{y};{k};1", "perm", 2),
        ("X Y Z", "{x} {y} {k}", "z", 2),
        ("x (m) y (m) k [W/m K]", "{x} {y} {k}", None, 2),
        ("x y perm\n(m) (m) (mD)", "{x} {y} {k}", None, 2),
        ("x_coord,y_coord,perm\nm,m,mD", "{x},{y},{k}", None, 2),
        ("i,j,perm\n-,-,mD", "{i},{j},{k}", 2, None),
        ("x,z,perm", "{x},{y},{k}", None, 2),
        ("j,k,perm", "{i},{j},{k}", "perm", None),
        ("I,J,K,PERMX", "{i},{j},1,{k}", None, None),
        ("i,j,k", "{i},{j},{k}", "k", None),
        ("Samples\n3\nXlocation\nYlocation\nPrimary", "{x} {y} {k}", None, 2),
        (PETREL_HEADER, "{i} {j} 1 {x}.{j} {y}.{i} {k}", "Perm", None),
    ],
)
def test_rows_that_give_their_position_may_come_in_any_order(save, header, row, keyword, width):
    rows = [row.format(i=i + 1, j=j + 1, x=2 * i, y=3 * j, k=PLOT[i, j]) for i in range(3) for j in (1, 0)]
    path = save("a.txt", "\n".join([header, *rows]))
    for shape in (None, (3, 2)):
        field = load_field(path, shape, keyword)
        assert_array_equal(field.values, PLOT)
        assert_array_equal(field.spacing[0], width)


@pytest.mark.parametrize("header", ["", "east north perm\n", "a title\n3\neast\nnorth\nperm\n"])
def test_unknown_positions_in_another_order_give_a_warning(save, header):
    cells = [(i, j) for j in range(2) for i in range(3)]
    in_order, sorted_by_x, top_first = (
        save(f"{n}.txt", header + "".join(f"{i} {j} {PLOT[i, j]}\n" for i, j in order))
        for n, order in enumerate([cells, sorted(cells), cells[3:] + cells[:3]])
    )
    field = load_field(in_order, (3, 2), 2)
    assert_array_equal(field.values, PLOT)
    assert not field.notes
    for path in (sorted_by_x, top_first):
        with pytest.warns(UserWarning, match="columns 0, 1 look like positions"):
            read_field(path, (3, 2), 2)


def test_a_bent_grid_says_that_its_coordinates_are_not_used(save):
    text = "i,k,x,z,perm\n0,0,0,0,1\n0,1,0.1,1,2\n1,0,50,0,3\n1,1,50.1,1,4\n"
    field = load_field(save("a.csv", text))
    assert field.values.tolist() == [[1, 2], [3, 4]]
    assert field.axes == (0, 2)
    assert "no straight grid" in field.notes[0]


def test_values_may_have_the_names_of_positions(save):
    assert read_field(save("c.csv", "i,k,poro\n1,5,0.1\n2,7,0.2\n"), (2,), "poro").tolist() == [0.1, 0.2]
    components = save("a.csv", "x,y,z\n1,2,3\n4,5,6\n")
    assert [read_field(components, (2,), name).tolist() for name in "xyz"] == [[1, 4], [2, 5], [3, 6]]
    assert read_field(save("a.gslib", "2 1 1\n1\nk\n1\n2\n3\n4\n"), keyword=1).tolist() == [3, 4]
    assert read_field(save("b.csv", "Column 1\n1\n2\n"), (2,)).tolist() == [1, 2]


def test_a_spreadsheets_letters_are_not_positions(save):
    values = np.arange(52).reshape(2, 26)
    text = "\n".join(",".join(map(str, row)) for row in [string.ascii_uppercase, *values])
    assert_array_equal(read_field(save("a.csv", text)), values[::-1].T)


def test_columns_and_runs_hold_x_fastest(save):
    columns = save(
        "a.csv", "Run 7, north, dry\nrock,k x,ky\n-,mD,mD\n" + "".join(f"sand,{i}.5,{-i}\n" for i in range(6))
    )
    expected = np.array([[0, 3], [1, 4], [2, 5]])
    assert_array_equal(read_field(columns, (3, 1, 2), "K X"), expected + 0.5)
    assert_array_equal(read_field(columns, (3, 2), 2), -expected)
    runs = save("a.dat", "0 1 2 3 4\n5 6 7 8 9\n10 11\n")
    assert_array_equal(read_field(runs, (3, 2), "1"), expected + 6)
    gaps = save("b.csv", "NA,NA\n#DIV/0!,3\n5,\n")
    assert_array_equal(read_field(gaps), [[5, np.nan, np.nan], [np.nan, 3, np.nan]])
    assert_array_equal(read_field(save("c.csv", "k,remark\n1,good\n2,\n"), (2,)), [1, 2])
    assert_array_equal(read_field(save("d.csv", "k\n1,5\n2,25\n"), (2,)), [1.5, 2.25])


def test_decimal_settles_a_doubtful_comma(save):
    path = save("a.csv", "1,5\n2,25\n")
    assert_array_equal(read_field(path, (2,), decimal=","), [1.5, 2.25])
    assert_array_equal(read_field(path, decimal="."), [[2, 1], [25, 5]])
    assert_array_equal(read_field(save("b.csv", "1.234,5;2\n3;4\n")), [[3, 1234.5], [4, 2]])


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.csv", "", {}, "empty"),
        ("a.csv", "only words\n", {}, "no rows of numbers"),
        ("a.csv", "1,5\n2,25\n", {}, "one number or two; give `decimal`"),
        ("a.txt", "1,234\t5\n6\t7\n", {}, "decimals or thousands; give `decimal`"),
        ("a.csv", "1,5;2.5\n3;4\n", {}, "different decimal marks"),
        ("a.csv", "1,2x,3\n4,5,6\n7,8,9\n", {}, "line 1: '2x'"),
        ("a.csv", "1,2,3\n4,5,6\n7,8,x\n", {}, "line 3: 'x'"),
        ("a.txt", "1 2 3\n4 5\n", {}, "3 on line 1 and 2 on line 2"),
        ("a.txt", "1\n2\n3\n4\n", {}, "give `shape`"),
        ("a.txt", "1\n2\n3\n4\n", {"shape": (3, 2)}, "needs 6 values"),
        ("a.txt", "1\n2\n3\n4\n", {"shape": (10**6, 10**6)}, "over the limit"),
        ("a.txt", "1\n2\n3\n4\n", {"shape": (2.0, 2)}, "whole numbers"),
        ("a.txt", "kx ky\n" + "1 2\n" * 4, {"shape": (2, 2)}, "give `keyword` .* kx, ky"),
        ("a.csv", "x,y,k\n0,0,1\n1,1,2\n", {}, "do not fill a grid"),
        ("a.csv", "x,y,z\n0,0,1\n0,1,2\n1,0,3\n1,0,4\n", {"shape": (2, 2), "keyword": "z"}, "do not fill"),
        ("a.csv", "i,j,v\n0,0,1\n1,0,2\n0,NA,3\n1,NA,4\n", {}, "line 4 has no position in column j"),
        ("a.csv", "i,j,v\n1,1,1\n2,1,2\n4,1,3\n", {}, "column i skips from 2 to 4"),
        ("a.txt", "# name: K\n# type: sparse matrix\n# nnz: 2\n1 1 5\n2 2 8\n", {}, "not a full 2D"),
        ("a.txt", "# name: K\n# type: uint8 matrix\n# ndims: 2\n 2 1\n 7\n 8\n", {}, "not a full 2D"),
        ("a.csv", "x,y,z\n0,0,1\n1,0,2\n0,1,3\n1,1,4\n", {}, "give `keyword` if they are in z"),
        ("a.csv", "x,y\n0.5,1\n1.5,1\n", {}, "no column of values"),
        ("a.csv", "x,y,z\n0,0,1\n1,0,1\n", {"shape": (2,)}, "give `keyword` if they are in z"),
        ("a.txt", "K =\n\n   1.0e+03 *\n\n  0.1  0.2\n  4.0  5.0\n", {}, "display of a matrix"),
        ("a.txt", "K =\n Columns 1 through 2\n 1 2\n 3 4\n Columns 3 through 4\n 1 2\n", {}, "display"),
        ("a.txt", "# name: K\n# type: matrix\n 1 2\n 3 4\n" * 2, {}, "several variables"),
        ("a.vtk", "# vtk DataFile Version 3.0\nLOOKUP_TABLE default\n1 2 3\n4 5 6\n", {}, "VTK"),
        ("a.vtk", b"# vtk DataFile Version 3.0\nBINARY\n\0\0\0\1", {}, "VTK"),
        ("a.vti", '<?xml version="1.0"?>\n<VTKFile type="ImageData">\n1 2\n3 4\n', {}, "VTK"),
        ("a.grd", b"DSRB\4\0\0\0", {}, "Surfer"),
        ("a.nrrd", "NRRD0004\nencoding: ascii\n\n1 2\n3 4\n", {}, "NRRD"),
        ("a.asc", "ncols 2\nnrows 2\n1 2 3\n", {}, "2 x 2 needs 4 values, but 3"),
        ("a.asc", "ncols 99999\nnrows 99999\n1\n", {}, "over the limit"),
        ("a.dat", b"\1\0\2\0", {}, "not text.*give `shape` and `dtype`"),
        ("a.mat", written(lambda file: scipy.io.savemat(file, {"k": ROWS})), {}, "MAT files"),
        ("a.xmf", "<Xdmf/>", {}, "a mesh, not a field"),
        ("a.gslib", "2 2 1\n1\nk\n1\n2\n3\n", {}, "needs 4 values"),
        ("a.gslib", "2 2 1\n1\nk\n1\n2\n3\n4\n", {"shape": (4, 1)}, "holds 2 x 2"),
        ("a.gslib", "99999 99999 99999\n1\nk\n1\n", {}, "over the limit"),
        ("a.gslib", "a title\n1\nk\n1\n2\n", {}, "give `shape`"),
        ("a.raw", b"\0" * 6, {}, "give `shape`"),
        ("a.raw", b"\0" * 7, {"shape": (3, 2)}, "7 bytes"),
        ("a.raw", b"\xff" * 12, {"shape": (3, 2)}, "give `dtype`"),
        ("a.png", "not a picture", {}, "not a PNG"),
        ("a.csv.gz", gzip.compress(b"1 2\n" * 99)[:-9], {}, "damaged"),
        ("a.npy", written(lambda file: np.save(file, ROWS))[:-1], {}, "cut short"),
        ("a.npy", written(lambda file: np.save(file, ROWS)).replace(b"\n", b"\r\n"), {}, "copied as text"),
        ("a.npy", written(lambda file: np.save(file, ROWS)) * 2, {}, "holds several"),
        ("a.npy", written(lambda file: np.save(file, ROWS * 1j)), {}, "real numbers"),
        ("a.npz", written(lambda file: np.savez(file, a=ROWS, b=ROWS)), {}, "one of a, b"),
    ],
)
def test_bad_files_get_one_line_that_names_the_cause(save, name, content, options, message):
    with pytest.raises(ValueError, match=f"^[^\n]*{name}: [^\n]*{message}[^\n]*$"):
        read_field(save(name, content), **options)


def test_coordinates_are_found_above_units_and_beside_remarks(save):
    text = "x,y,k,remark\nm,m,mD,-\n0,0,1,dry\n0,1,2,\n1,0,3,wet\n1,1,4,wet\n"
    assert read_field(save("a.csv", text)).tolist() == [[1, 2], [3, 4]]


def test_a_missing_file_fails_on_every_rank(folder):
    with pytest.raises(FileNotFoundError, match="nothing.csv"):
        read_field(folder / "nothing.csv")


def test_huge_claims_are_refused_without_allocating(save, monkeypatch):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10_000, 10_000)}
    claims = save("a.npy", written(lambda file: np.lib.format.write_array_header_1_0(file, header)))
    bomb = save("a.txt.gz", gzip.compress(b"0" * 20_000_000))
    monkeypatch.setattr(source, "MAX_BYTES", 10_000_000)
    tracemalloc.start()
    for path, message in [(claims, "cut short"), (bomb, "over the limit")]:
        with pytest.raises(ValueError, match=message):
            read_field(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000


def spell(rng, value, decimal="."):
    word = rng.choice([f"{value!r}", f"{value:.17e}", f"{value:+.17E}", f"{value:.17E}".replace("E", "D")])
    return word.replace(".", decimal)


@pytest.mark.filterwarnings("ignore:.*the rows come in groups")
@pytest.mark.parametrize("seed", range(40))
def test_random_text_reads_back(save, seed):
    rng = np.random.default_rng(seed)
    nx, ny = rng.integers(2, 7, 2).tolist()
    values = rng.lognormal(0, 8, (nx, ny)) * rng.choice([-1, 1], (nx, ny))
    delimiter = rng.choice([",", ", ", ";", "\t", "  ", "|"])
    decimal = "." if "," in delimiter else rng.choice([".", ","])
    as_table = seed % 2
    rows = values.T[::-1] if as_table else np.c_[np.arange(nx * ny), values.ravel("F")]
    lines = [delimiter.join(spell(rng, value, decimal) for value in row.tolist()) for row in rows]
    lines.insert(rng.integers(len(lines)), "")
    lines.insert(0, rng.choice(["", "Survey 7 of the north field", "# made by hand"]))
    path = save("a.txt", rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8-sig", "utf-16"])))
    assert_array_equal(read_field(path) if as_table else read_field(path, (nx, ny), 1), values)


@pytest.mark.parametrize("seed", range(20))
def test_random_gslib_reads_back(save, seed):
    rng = np.random.default_rng(seed)
    nx, ny, nz = rng.integers(2, 5), rng.integers(1, 3), rng.integers(2, 5)
    count = rng.integers(1, 4)
    values = rng.lognormal(0, 5, (nx, ny, nz, count))
    header, sized = [
        (f"{nx} {ny} {nz}\n{count}", False),
        (f"model ({nx}x{ny}x{nz})\n{count}", False),
        (f"{nx} {ny} {nz} 2.0 3.0 4.0 9 9 9\n{count}", True),
        (f"SGSIM run 1\n{count} {nx} {ny} {nz} 9 9 9 2.0 3.0 4.0 1", True),
        (f"# image\ngrid\n{nx} {ny} {nz}\n9 9 9\n2 3 4\n{count}", True),
    ][seed % 5]
    rows = [" ".join(spell(rng, v) for v in row) for row in values.reshape(-1, count, order="F").tolist()]
    path = save("a.gslib" if seed % 5 == 4 else "a.out", "\n".join([header, *"abc"[:count], *rows]))
    field = load_field(path, keyword="abc"[count - 1])
    assert_array_equal(field.values, values[..., -1].squeeze())
    assert field.axes == ((0, 1, 2) if ny > 1 else (0, 2))
    assert_array_equal(field.spacing[-1], [4] * nz if sized else None)


@pytest.mark.parametrize("mark", [-99, -9966699])
def test_gslib_no_data_becomes_nan(save, mark):
    path = save("a.sgems", f"\n1\nk\n1\n{mark}\n3\n4\n")
    with pytest.warns(UserWarning, match=f"1 cells hold the no-data value {mark} of GSLIB"):
        assert_array_equal(read_field(path, (2, 2)), [[1, 3], [np.nan, 4]])
    assert_array_equal(read_field(path, (2, 2), keep_nodata=True), [[1, 3], [mark, 4]])


@pytest.mark.parametrize(
    ("text", "mark"),
    [
        ("ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ndx 2\ndy 5\nNODATA_value 9\n1.5 2\n3 4\n9 0.001", 9),
        ("NCOLS 3\r\nNROWS 2\r\nXLLCENTER 0,5\r\nDX 2,0\r\nDY 5\r\n1,5 2 3\r\n4 -9999 0,001\r\n", -9999),
        ("north: 10\nsouth: 0\neast: 7\nwest: 1\nrows: 2\ncols: 3\nnull: -1\n1.5 2 3\n4 -1 .001\n", -1),
        ("DSAA\n3 2\n1 5\n0 5\n0.001 4\n4 1.70141e+38\n0.001\n\n1.5 2 3\n", 1.70141e38),
    ],
)
def test_a_rasters_header_gives_shape_spacing_and_no_data(save, text, mark):
    path = save("a.txt", text)
    field = load_field(path)
    assert_array_equal(field.values, np.where(PLOT == 5, np.nan, PLOT))
    assert [list(widths) for widths in field.spacing] == [[2, 2, 2], [5, 5]]
    assert "no-data" in field.notes[0]
    assert_array_equal(read_field(path, keep_nodata=True), np.where(PLOT == 5, mark, PLOT))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "latin-1"])
def test_names_keep_their_letters_in_any_encoding(encoding):
    rng = np.random.default_rng(0)
    words = ["µm", "m²", "°C", "perméabilité", "±3", "Größe", "1\xa0234,5", "#DIV/0!", "4*1 /", "-2.5e-3"]
    for _ in range(100):
        text = str(rng.choice([*";,\t\n|"])).join(rng.choice(words, rng.integers(1, 9)))
        assert source.decode(text.encode(encoding)) == text


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "title\nkx;ky\n1,5;2\n3;4e1\n"),
        ("a.gslib", "2 2 1 1 1 1\n1\nk\n1\n2\n3\n4\n"),
        ("a.grdecl", "DIMENS\n2 2 1 /\nPERMY\n3*1 2 /\nCOPY\n'PERMY' PERMX 1 2 4* /\n/\nDX\n4*1 /\n"),
    ],
)
def test_mangled_text_is_read_or_refused_on_purpose(tmp_path, name, text, seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        letters = list(text)
        for place in rng.integers(len(letters), size=rng.integers(1, 4)):
            letters[place] = rng.choice(["", "", *"\n ,;/*'\"-09ex#\t"])
        (tmp_path / name).write_text("".join(letters))
        try:
            assert load_field(tmp_path / name, comm=MPI.COMM_SELF).values.dtype == np.float64
        except ValueError as error:
            assert "damaged" not in str(error), "".join(letters)


def test_numpy_arrays_are_pictures_unless_told(save):
    path = save("a.npy", written(lambda file: np.save(file, ROWS)))
    assert_array_equal(read_field(path), PLOT)
    assert_array_equal(read_field(path, xyz=True), ROWS)
    stack = save("a.npz", written(lambda file: np.savez_compressed(file, a=ROWS, k=[ROWS, 2 * ROWS])))
    assert_array_equal(read_field(stack, keyword="k"), np.stack([PLOT, 2 * PLOT], axis=-1))


@pytest.mark.parametrize("dtype", ["u1", "<u2", "<i4", "<f4", "<i8", "<f8", ">f4", ">i2"])
def test_raw_volumes(save, dtype):
    values = np.arange(24).reshape(2, 3, 4)
    path = save("a.RAW", values.astype(dtype).tobytes("F"))
    field = load_field(path, (2, 3, 4), dtype=dtype if ">" in dtype else None)
    assert_array_equal(field.values, values)
    assert bool(field.notes) == ("<" in dtype)


def test_png_gives_stored_values(save):
    grey = np.array([[0, 10, 20], [30, 40, 255]], np.uint8)
    for pixels in (grey, grey.astype(np.uint16) * 200, grey > 15):
        assert_array_equal(read_field(save("a.PNG", png(pixels))), pixels[::-1].T)
    opaque = np.dstack([grey, grey, grey, np.full_like(grey, 255)])
    assert_array_equal(read_field(save("a.png", png(opaque))), grey[::-1].T)
    colour = save("b.png", png(np.dstack([grey, grey // 2, grey * 0])))
    assert_array_equal(read_field(colour, keyword="green"), grey[::-1].T // 2)
    with pytest.raises(ValueError, match="in colour; give `keyword`"):
        read_field(colour)


@pytest.mark.parametrize("kind", ["PNG", "BMP", "TIFF"])
def test_a_palette_gives_indices_unless_a_colour_is_asked_for(save, kind):
    indices = np.uint8([[0, 1, 1], [1, 0, 2]])
    image = Image.fromarray(indices)
    image.putpalette([255, 255, 255, 128, 128, 128, 200, 0, 0])
    path = save("a.bmp", written(lambda file: image.save(file, kind)))
    with pytest.warns(UserWarning, match="palette"):
        assert_array_equal(read_field(path), indices[::-1].T)
    colours = {"red": [255, 128, 200], "grey": [255, 128, 59.8], "rgb": [0xFFFFFF, 0x808080, 0xC80000]}
    for keyword, values in colours.items():
        assert_array_equal(read_field(path, keyword=keyword), np.take(values, indices[::-1].T))


def test_only_imagej_calibration_gives_a_spacing(save):
    def spacing(**options):
        pixels = np.ones((5, 2, 6), np.uint16)
        content = written(lambda file: tifffile.imwrite(file, pixels, resolution=(2, 4), **options))
        return load_field(save("a.tif", content)).spacing

    calibrated = spacing(imagej=True, metadata={"axes": "ZYX", "unit": "um", "spacing": 3})
    assert [list(widths) for widths in calibrated] == [[0.5] * 6, [0.25] * 2, [3] * 5]
    assert spacing() == spacing(imagej=True) == (None, None, None)


@pytest.mark.parametrize("compression", [None, "tiff_lzw", "group4"])
@pytest.mark.parametrize("photometric", [0, 1])
def test_tiff_is_not_inverted(save, compression, photometric):
    pixels = np.random.default_rng(0).integers(256, size=(2, 5, 9), dtype=np.uint8)
    pixels = pixels > 100 if compression == "group4" else pixels
    first, second = map(Image.fromarray, pixels)
    options = {"compression": compression, "save_all": True, "append_images": [second]}
    stream = io.BytesIO(written(lambda file: first.save(file, "TIFF", **options)))
    with tifffile.TiffFile(stream) as tiff:
        for page in list(tiff.pages):
            page.tags["PhotometricInterpretation"].overwrite(photometric)
    assert_array_equal(read_field(save("a.tif", stream.getvalue())), pixels[:, ::-1].T)


def test_stacks(save, folder):
    pixels = np.arange(11 * 5 * 6, dtype=np.uint16).reshape(11, 5, 6)

    def page_by_page(file):
        with tifffile.TiffWriter(file) as tiff:
            for page in pixels:
                tiff.write(page)

    def imagej(axes):
        return lambda file: tifffile.imwrite(file, pixels, imagej=True, metadata={"axes": axes})

    for write in (page_by_page, imagej("ZYX")):
        assert_array_equal(read_field(save("a.stack", written(write))), pixels[:, ::-1].T)
    with pytest.warns(UserWarning, match="channels were taken as layers"):
        assert_array_equal(read_field(save("a.stack", written(imagej("CYX")))), pixels[:, ::-1].T)
    with pytest.raises(ValueError, match="damaged"):
        read_field(save("a.stack", written(page_by_page)[:1500]))
    planes = written(
        lambda file: tifffile.imwrite(file, pixels[:3], photometric="rgb", planarconfig="separate")
    )
    with pytest.warns(UserWarning, match="taken as layers"):
        assert_array_equal(read_field(save("a.stack", planes)), pixels[:3, ::-1].T)
    for z, page in enumerate(pixels):
        save(f"slice{z}.png", png(page))
    assert_array_equal(read_field(folder), pixels[:, ::-1].T)


def test_a_column_of_depths_is_pointed_out(save):
    values = np.random.default_rng(0).random((5, 3))
    rows = [",".join(map(str, [100 + 2.5 * i, *row])) for i, row in enumerate(values)]
    path = save("log.csv", "\n".join(["depth,a,b,c", *rows]))
    with pytest.warns(UserWarning, match="first column runs evenly.*3 x 5"):
        assert read_field(path).shape == (4, 5)
    assert_array_equal(read_field(path, (3, 5)), values[::-1].T)
    assert_array_equal(read_field(path, (4, 5))[0], [110, 107.5, 105, 102.5, 100])


def lines_of(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


VOLUME = np.arange(1, 37).reshape(3, 3, 4)  # [z, y, x]
CELLS = [(0.5 * i, 10 * j, 7 + i * j) for j in range(5) for i in range(4)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "2 header\ngrid a 4 b 3 c 3\norigin x 0.0 y 0.0\n" + lines_of(VOLUME.reshape(9, 4)),
            "volume of 4 x 3 x 3",
        ),
        ("grid a 6 b 6 c 1\n" + lines_of(VOLUME.reshape(9, 4)), "volume of 6 x 6 x 1"),
        ("# Array shape: (3, 3, 4)\n" + lines_of(VOLUME.reshape(9, 4)), "header seems to give a volume"),
        ("\n".join(map(lines_of, VOLUME)), "slices of a volume of 4 x 3 x 3"),
        ("# next\n".join(map(lines_of, VOLUME)), "slices of a volume"),
    ],
)
def test_a_volume_in_text_is_no_picture(save, text, cause):
    path = save("a.txt", text)
    with pytest.raises(ValueError, match=cause):
        read_field(path)
    assert_array_equal(read_field(path, (4, 3, 3)), VOLUME.T)
    assert read_field(path, (4, 9)).shape == (4, 9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines_of(CELLS), "columns 0, 1 look like the positions"),
        (lines_of(CELLS[3:]), "columns 0, 1"),
        ("east north k\n" + lines_of(CELLS), "name them x, y and z"),
        (lines_of((n, *cell) for n, cell in enumerate(CELLS)), "columns 1, 2"),
        (lines_of((*index, 1) for index in np.ndindex(2, 2, 2)), "columns 0, 1, 2"),
        ("3 4 3\n" + lines_of(VOLUME.reshape(12, 3)), "line 1 seems to give a volume"),
    ],
)
def test_positions_and_sizes_are_no_values(save, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_field(save("a.txt", text))


def test_two_slices_are_warned_of(save):
    with pytest.warns(UserWarning, match="slices of a volume of 4 x 3 x 2"):
        read_field(save("a.txt", "\n".join(map(lines_of, VOLUME[:2]))))


def test_cells_of_a_turned_grid_are_no_picture_in_silence(save):
    rows = [(0.8 * i - 0.6 * j, 0.6 * i + 0.8 * j, 1 + i * j) for i, j in np.ndindex(6, 5)]
    path = save("a.txt", "East North Perm\n" + lines_of(rows))
    assert "may be a list of cells" in load_field(path).notes[0]
    assert not load_field(path, (3, 30)).notes


def test_centres_may_differ_by_their_round_off(save):
    rows = [(0.1 * i + 1e-12 * j, 2 * j - 1e-11 * i, 10 * i + j) for i, j in np.ndindex(3, 2)]
    field = load_field(save("a.txt", "x y v\n" + lines_of(rows)))
    assert field.values.tolist() == [[0, 1], [10, 11], [20, 21]] and not field.notes
    assert [widths[0] for widths in field.spacing] == pytest.approx([0.1, 2])
