"""Masks and labels, from pictures, rasters, arrays and shapes."""

import json

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from scipy.io import savemat

from streamer.errors import InputError
from streamer.formats import open_cube
from streamer.formats.planes.read import read_plane
from streamer.job.labels import Labels, read_rectangles
from streamer.job.mask import Mask
from streamer.scene_info import SceneInfo
from tests.streamer.cli.commands import run
from tests.streamer.formats.samples import listed, mixture, write_envi, write_geotiff

BOXES = {"PET": (2, 3), "PVC": (12, 2), "PP": (4, 14)}  # the first row and column of 6 x 6 pixels
TRUTH = np.zeros((20, 24), np.uint8)
for value, (row, column) in enumerate(BOXES.values(), 1):
    TRUTH[row : row + 6, column : column + 6] = value
NAMED = np.array(["", *BOXES])[TRUTH]
RGB = np.uint8([[0, 0, 0], [255, 0, 0], [0, 255, 0], [0, 0, 255]])
BY_COLOUR = "#ff0000=PET,#00ff00=PVC,#0000FF=PP"
PLAIN = SceneInfo("a", *TRUTH.shape, 8, "float32")


def named(path, names="", scene=PLAIN, rest=None):
    labels = Labels.of_image(path, names.split(",") if names else (), TRUTH.shape, scene)
    if rest:
        labels.fill(rest)
    return np.array(["", *labels.names])[labels.image]


def with_palette(indices, colours):
    picture = Image.fromarray(np.uint8(indices))
    picture.putpalette(np.uint8(colours).tobytes())
    return picture


@pytest.fixture
def mapped(tmp_path):
    with open_cube(write_geotiff(tmp_path / "a.tif", mixture(*TRUTH.shape))) as cube:
        return cube.info


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif", "gif"])
@pytest.mark.parametrize("order", [None, [0, 1, 2, 3], [0, 3, 1, 2], [2, 1, 3, 0]])
def test_a_picture_goes_by_its_colours(tmp_path, suffix, order):
    picture = Image.fromarray(RGB[TRUTH])
    if order:
        picture = with_palette(np.argsort(order)[TRUTH], RGB[order])
    picture.save(path := tmp_path / f"l.{suffix}")
    assert np.array_equal(named(path, BY_COLOUR), NAMED)
    assert np.array_equal(read_plane(path).values == 0, TRUTH == 0)


@pytest.mark.parametrize("names", ["PET,PVC,PP", "_background_,PET,PVC,PP", "label_names.txt", ""])
def test_labelme_s_export_with_rims_to_ignore(tmp_path, monkeypatch, names):
    monkeypatch.chdir(tmp_path)
    rim = ndimage.binary_dilation(TRUTH) & (TRUTH == 0)
    palette = np.vstack([RGB // 2, np.full((252, 3), 224)])
    with_palette(np.where(rim, 255, TRUTH), palette).save("label.png")
    (tmp_path / "label_names.txt").write_bytes(b"_background_\r\nPET\r\nPVC\r\nPP\r\n")
    wanted = np.where((TRUTH == 0) & ~rim, "belt", NAMED)
    assert np.array_equal(named("label.png", names, rest="belt"), wanted)


def test_names_that_may_begin_at_0_are_refused_and_unnamed_values_are_no_label():
    with pytest.raises(InputError, match="4 names for the labels 1 to 3"):
        named(TRUTH, "belt,PET,PVC,PP")
    assert np.array_equal(named(TRUTH, "1=PET,3=pet"), np.where(TRUTH % 2, "PET", ""))
    assert set(named(np.where(TRUTH, 255, 0)).flat) == {"", "class 255"}


def test_smoothed_edges_are_no_classes_but_points_are(tmp_path):
    blurred = ndimage.gaussian_filter(RGB[TRUTH], (0.5, 0.5, 0), radius=1)
    Image.fromarray(blurred).save(tmp_path / "l.png")
    assert len(set(named(tmp_path / "l.png").flat)) == 4
    points = np.zeros_like(TRUTH)
    points[[3, 4, 12], [4, 5, 9]] = 1, 2, 3
    Image.fromarray(RGB[points]).save(tmp_path / "l.png")
    assert np.array_equal(named(tmp_path / "l.png", BY_COLOUR), np.array(["", *BOXES])[points])


@pytest.mark.parametrize(("fill", "dtype"), [(-1, "i2"), (255, "u1"), (np.nan, "f4")])
def test_0_is_a_class_where_no_data_marks_the_rest(tmp_path, fill, dtype):
    values = np.where(TRUTH, TRUTH - 1.0, fill).astype(dtype)[..., None]
    path = write_geotiff(tmp_path / "l.tif", values, nodata=fill)
    assert np.array_equal(named(path, "PET,PVC,PP"), NAMED)
    values = TRUTH.astype(dtype)[..., None]
    values[-1] = fill  # only a border
    assert np.array_equal(named(write_geotiff(path, values, nodata=fill), "PET,PVC,PP"), NAMED)


def test_an_array_is_chosen_by_its_role_or_by_name(tmp_path):
    savemat(path := tmp_path / "l.mat", {"gt": TRUTH, "mask": TRUTH == 1})
    assert np.array_equal(named(path, "PET,PVC,PP"), NAMED)
    assert Mask(path).on(PLAIN).hidden_pixels(20) == TRUTH.size - 36
    savemat(path, {"gt_train": TRUTH * 0, "gt_test": TRUTH})
    with pytest.raises(InputError, match=r"l\.mat:gt_train"):
        named(path)
    assert np.array_equal(named(f"{path}:gt_test", "PET,PVC,PP"), NAMED)


def test_a_geotiff_s_class_names_are_written_and_read(tmp_path):
    spectra = np.array([np.full(8, 0.3), np.linspace(0.1, 0.8, 8)])
    scene = write_geotiff(tmp_path / "a.tif", np.float32(spectra[np.minimum(TRUTH, 1)]))
    np.savetxt(tmp_path / "m.csv", spectra.T, delimiter=",", header="belt,<P&T>", comments="")
    options = "--materials", tmp_path / "m.csv", "--format", "geotiff", "--no-pictures"
    assert run("unmix", scene, *options, "-o", tmp_path / "out").code == 0
    assert np.array_equal(named(tmp_path / "out/a/classes.tif"), np.where(TRUTH, "<P&T>", "belt"))
    with pytest.importorskip("rasterio").open(tmp_path / "out/a/classes.tif") as classes:
        assert classes.nodata == 0


@pytest.mark.parametrize(
    ("values", "grid", "crs"),
    [
        (TRUTH[::-1], (30, 0, 500_000, 0, 30, 4_099_400), "EPSG:32611"),
        (np.pad(TRUTH, 5), (30, 0, 499_850, 0, -30, 4_100_150), "EPSG:32611"),
        (TRUTH.repeat(3, 0).repeat(3, 1), (10, 0, 500_000, 0, -10, 4_100_000), "EPSG:32611"),
        (TRUTH[2:19, 1:], (30, 0, 500_030, 0, -30, 14_099_940), "EPSG:32711"),
    ],
)
def test_a_plane_is_placed_by_its_own_grid(tmp_path, mapped, values, grid, crs):
    transform = pytest.importorskip("rasterio").Affine(*grid)
    path = write_geotiff(tmp_path / "l.tif", values[..., None], transform=transform, crs=crs)
    assert np.array_equal(named(path, "PET,PVC,PP", mapped), NAMED)
    assert Mask(path).on(mapped).hidden_pixels(20) == np.sum(TRUTH == 0)


def test_a_plane_that_lies_elsewhere_is_refused(tmp_path, mapped):
    place = listed("map info", ["UTM", 1, 1, 500_000, 4_100_000, 30, 30, 12, "North", "WGS-84"])
    with pytest.raises(InputError, match="lies elsewhere"):
        named(write_envi(tmp_path / "l.img", TRUTH[..., None], extra=place), scene=mapped)


def test_the_size_is_compared_before_any_value_is_read(tmp_path):
    Image.new("RGB", (300, 200)).save(path := tmp_path / "l.png")
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(InputError, match="200 lines x 300 samples"):
        named(path)


def rings(place):
    corners = np.array([[0, 0], [6, 0], [6, 6], [0, 6], [0, 0]])
    return {
        name: place(np.add(corners, [column, row])).tolist()
        for name, (row, column) in BOXES.items()
    }


def write_geojson(path, place, **more):
    features = [
        {"properties": {"id": 7, "class": x}, "geometry": {"type": "Polygon", "coordinates": [y]}}
        for x, y in rings(place).items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **more}))
    return path


def in_metres(pixels):
    return [500_000, 4_100_000] + pixels * [30, -30]


def in_degrees(pixels):
    transform = pytest.importorskip("rasterio.warp").transform
    return np.transpose(transform("EPSG:32611", "EPSG:4326", *in_metres(pixels).T))


def test_geojson_in_pixels_metres_or_degrees(tmp_path, mapped):
    pytest.importorskip("shapely")
    path = tmp_path / "l.geojson"
    for place in np.array, lambda x: x * [1, -1]:
        assert np.array_equal(named(write_geojson(path, place)), NAMED)
    with pytest.raises(InputError, match="lie elsewhere"):
        named(path, scene=mapped)
    assert np.array_equal(named(write_geojson(path, in_degrees), scene=mapped), NAMED)
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32611"}}
    assert np.array_equal(named(write_geojson(path, in_metres, crs=crs), scene=mapped), NAMED)
    assert Mask(path).on(mapped).hidden_pixels(20) == np.sum(TRUTH == 0)
    with pytest.raises(InputError, match="has no map grid"):
        named(path)


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_a_geopackage_or_shapefile(tmp_path, mapped, suffix):
    shapely, ogr = pytest.importorskip("shapely"), pytest.importorskip("pyogrio.raw")
    polygons = shapely.to_wkb([shapely.Polygon(x) for x in rings(in_degrees).values()])
    columns = [np.array(list("abc"), object), np.array(list(BOXES), object)]
    path = tmp_path / f"l.{suffix}"
    ogr.write(path, polygons, columns, ["name", "kind"], geometry_type="Polygon", crs="EPSG:4326")
    assert np.array_equal(named(f"{path}:kind", scene=mapped), NAMED)


def test_labelme_s_shapes(tmp_path):
    pytest.importorskip("shapely")
    drawn = rings(np.array)
    shapes = [
        {"label": "PET", "points": drawn["PET"][:4], "shape_type": "polygon"},
        {"label": "PVC", "points": drawn["PVC"][2::2], "shape_type": "rectangle"},
        {"label": "PP", "points": [[15.2, 5.9]], "shape_type": "point"},
    ]
    (path := tmp_path / "l.json").write_text(json.dumps({"shapes": shapes, "imageWidth": 24}))
    wanted = np.where(TRUTH == 3, "", NAMED)
    wanted[5, 15] = "PP"
    assert np.array_equal(named(path), wanted)


def test_rectangles_are_accepted_up_to_their_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("streamer.job.labels.MOST_RECTANGLES", 3)
    text = "Marked in May\nname,first_row,last_row,first_sample,last_sample\n" + "a,1,2,1,2\n" * 3
    (path := tmp_path / "r.csv").write_text(text)
    assert len(read_rectangles(path, [])[0]) == 3
    path.write_text(text + "a,1,2,1,2\n")
    with pytest.raises(InputError, match="3 rectangles at most"):
        read_rectangles(path, [])


@pytest.mark.parametrize("text", ["id,name\n3,PP\n1,PET\n2,PVC\n", '2;"PVC"\n3;"PP"\n1;"PET"\n'])
def test_names_in_a_table_go_by_their_values(tmp_path, text):
    (path := tmp_path / "names.csv").write_text(text)
    assert np.array_equal(named(TRUTH, str(path)), NAMED)
    path.write_text("\n")
    with pytest.raises(InputError, match="lists no names"):
        named(TRUTH, str(path))


def test_a_mask_keeps_shapes_without_a_name(tmp_path):
    pytest.importorskip("shapely")
    path = write_geojson(tmp_path / "m.geojson", np.array)
    held = json.loads(path.read_text())
    held["features"][0]["properties"] = {}
    path.write_text(json.dumps(held))
    assert Mask(path).on(PLAIN).hidden_pixels(20) == np.sum(TRUTH == 0)
