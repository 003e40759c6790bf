"""Pictures keep their order, orientation, voxel sizes and no-data values."""

import numpy as np
import pytest
import tifffile
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from lod_fenicsx.io import load_field

STACK = np.arange(5 * 2 * 6, dtype=np.uint8).reshape(5, 2, 6)


def load(path, **options):
    """Each rank has its own files."""
    return load_field(path, comm=MPI.COMM_SELF, **options)


def tiff(folder, pixels=STACK, name="a.tif", **options):
    tifffile.imwrite(folder / name, pixels, **options)
    return folder / name


def sides(field):
    return [widths[0] for widths in field.spacing]


@pytest.mark.parametrize(
    ("metadata", "expected", "is_noted"),
    [
        ({"unit": "cm"}, [0.5, 0.25, 0.5], True),
        ({"unit": "mm", "zunit": "micron", "spacing": 30}, [0.5, 0.25, 0.03], False),
        ({"unit": "\\u00B5m", "yunit": "mm", "zunit": "nm"}, [0.5, 250, 0.001], False),
        ({"spacing": 3}, [0.5, 0.25, 3], False),
    ],
)
def test_imagej_has_a_unit_for_each_axis(tmp_path, metadata, expected, is_noted):
    field = load(tiff(tmp_path, imagej=True, resolution=(2, 4), metadata={"axes": "ZYX"} | metadata))
    assert_allclose(sides(field), expected)
    assert ["depth" in note for note in field.notes] == [True] * is_noted


def test_units_that_cannot_be_compared_give_no_spacing(tmp_path):
    metadata = {"axes": "ZYX", "unit": "mm", "zunit": "slice", "spacing": 2}
    field = load(tiff(tmp_path, imagej=True, metadata=metadata))
    assert field.spacing == (None,) * 3 and "2 slice" in field.notes[0]


def test_ome_sizes_come_in_the_unit_of_x(tmp_path):
    sizes = {"PhysicalSizeX": 2, "PhysicalSizeY": 500, "PhysicalSizeYUnit": "nm", "PhysicalSizeZ": 0.01}
    field = load(tiff(tmp_path, ome=True, metadata={"axes": "ZYX", "PhysicalSizeZUnit": "mm"} | sizes))
    assert_allclose(sides(field), [2, 0.5, 10])
    assert_array_equal(field.values, STACK[:, ::-1].T)


def test_an_ome_stack_in_several_files_is_read_from_its_folder(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">u{z}</UUID></TiffData>'
        for z in range(5)
    )
    for z, page in enumerate(STACK):
        description = (
            f'<?xml version="1.0"?><OME UUID="u{z}"><Image><Pixels DimensionOrder="XYZCT" Type="uint8" '
            'SizeX="6" SizeY="2" SizeZ="5" SizeC="1" SizeT="1" PhysicalSizeX="1" PhysicalSizeY="1" '
            f'PhysicalSizeZ="4">{planes}</Pixels></Image></OME>'
        )
        tiff(tmp_path, page, f"z{z}.ome.tif", description=description, metadata=None)
    field = load(tmp_path)
    assert_array_equal(field.values, STACK[:, ::-1].T)
    assert sides(field) == [1, 1, 4]


def test_slices_give_their_calibration(tmp_path):
    for z, page in enumerate(STACK):
        tiff(
            tmp_path, page, f"{z}.tif", imagej=True, resolution=(2, 2), metadata={"unit": "um", "spacing": 3}
        )
    field = load(tmp_path)
    assert sides(field) == [0.5, 0.5, 3] and not field.notes


@pytest.mark.parametrize(
    ("names", "layers", "note"),
    [
        ("s_08 s_09 s_10", [0, 1, 2], None),
        ("run2_10 run2_20 run2_30", [0, 1, 2], None),
        ("s1 s2 s4 s5", [0, 1, 2, 3], "gap or a repeat between s2.png and s4.png"),
        ("s1 s2 s3 preview", [0, 1, 2], "left out: preview.png"),
        ("a1 a2 b1 b2", [0, 1, 2, 3], "not numbered as one series"),
    ],
)
def test_a_folder_says_what_breaks_its_series(tmp_path, names, layers, note):
    for name, page in zip(names.split(), STACK):
        Image.fromarray(page[:1] if name == "preview" else page).save(tmp_path / f"{name}.png")
    field = load(tmp_path)
    assert_array_equal(field.values, STACK[layers, ::-1].T)
    assert [note in text for text in field.notes] == [True] * bool(note)


def test_pages_keep_their_order_however_each_is_packed(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page, compression in zip(STACK, ["lzw", None, "zstd", None, "lzw"]):
            file.write(page.astype(float), compression=compression, metadata=None)
    assert_array_equal(load(tmp_path / "a.tif").values, STACK[:, ::-1].T)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
def test_a_picture_is_turned_as_viewers_turn_it(tmp_path, name, orientation):
    image = Image.fromarray(4 * STACK.reshape(10, 6))
    image.getexif()[0x0112] = orientation
    image.save(tmp_path / name, exif=image.getexif())
    with Image.open(tmp_path / name) as saved:
        shown = np.array(ImageOps.exif_transpose(saved if name == "a.jpg" else image))
    assert_array_equal(load(tmp_path / name).values, shown[::-1].T)


def test_each_page_is_turned_and_so_is_the_voxel(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(STACK[0], metadata=None)
        file.write(STACK[1, ::-1], metadata=None, extratags=[(274, "H", 1, 4)])
    assert_array_equal(load(tmp_path / "a.tif").values, STACK[:2, ::-1].T)
    options = {"resolution": (2, 4), "metadata": {"unit": "um"}, "extratags": [(274, "H", 1, 6)]}
    assert sides(load(tiff(tmp_path, STACK[0], imagej=True, **options))) == [0.25, 0.5]


@pytest.mark.parametrize(
    ("model", "samples", "name"), [("separated", 4, "CMYK"), ("cielab", 3, "CIELAB"), ("ycbcr", 3, "YCBCR")]
)
def test_other_colour_models_are_refused_by_name(tmp_path, model, samples, name):
    with pytest.raises(ValueError, match=name):
        load(tiff(tmp_path, np.zeros((4, 6, samples), np.uint8), photometric=model))


@pytest.mark.parametrize(
    ("dtype", "mark", "text"),
    [("u2", 65535, "65535"), ("f4", -9999.9, "-9999.9"), ("f4", np.finfo("f4").min, "-3.40282e+38")],
)
@pytest.mark.parametrize("row_step", [-20, 20])
def test_a_geotiff_gives_no_data_and_pixel_sizes_with_north_up(tmp_path, dtype, mark, text, row_step):
    pixels = np.array([[1, 2, 3], [4, mark, 6]], dtype)
    place = (34264, "d", 16, np.diag([10, row_step, 0, 1]).ravel().tolist())
    place = (33550, "d", 3, (10, 20, 0)) if row_step < 0 else place
    path = tiff(tmp_path, pixels[:: -np.sign(row_step)], extratags=[(42113, "s", 0, text), place])
    for keyword in (None, "grey"):
        field = load(path, keyword=keyword)
        assert_array_equal(field.values, [[4, 1], [np.nan, 2], [6, 3]])
    assert sides(field) == [10, 20] and "no-data" in field.notes[0]
    assert_array_equal(load(path, keep_nodata=True).values, pixels[::-1].T)


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"resolution": (200, 100)}, "taken as squares"),
        ({"imagej": True, "metadata": {"axes": "TYX"}}, "times were taken as layers"),
        ({"imagej": True, "metadata": {"axes": "ZYX", "cf": 0, "c0": -32768, "c1": 1}}, "as stored"),
        ({"extratags": [(42112, "s", 0, '<Item name="SCALE" role="scale">0.01</Item>')]}, "as stored"),
    ],
)
def test_what_is_not_used_is_named(tmp_path, options, note):
    assert [note in text for text in load(tiff(tmp_path, **options)).notes] == [True]


@pytest.mark.parametrize("axes", ["XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX", "xyz"])
@pytest.mark.parametrize("stack", [STACK, STACK[:3, :, :4]], ids=["grey pages", "as if in colour"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_tiff_may_name_its_axes(tmp_path, axes, stack):
    stored = stack.transpose(["ZYX".index(axis) for axis in axes.upper()])
    field = load(tiff(tmp_path, stored, metadata={"axes": axes}))
    assert_array_equal(field.values, stack[:, ::-1].T)
    assert not field.notes
    assert_array_equal(load(tiff(tmp_path, stack[0].T, metadata={"axes": "XY"})).values, stack[0, ::-1].T)
