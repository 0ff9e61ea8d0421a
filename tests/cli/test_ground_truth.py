"""Labels as rasters, polygons and points, and maps that lie on their scene. rasterio and pyogrio are the judges."""

import json
import struct
import sys

import numpy as np
import pyogrio
import pytest
import rasterio
from rasterio import Affine, features, warp
from rasterio.control import GroundControlPoint

import nsktr_jax as nk
from problems import write_envi

pytestmark = pytest.mark.filterwarnings(
    "ignore::nsktr_jax.data.disk.notes.Note", "ignore:.*(no geotransform|identity matrix|matmul)"
)

FIT = ["--rank", 1, "--penalty", "ridge=0.01", "--folds", 0]
DRIVERS = {".tif": "GTiff", ".img": "ENVI", ".jp2": "JP2OpenJPEG", ".png": "PNG"}
NORTH_UP = Affine(10, 0, 399960, 0, -10, 5900040)
# Each with a place within it, and a pixel's size in its unit.
SYSTEMS = [
    ("EPSG:32632", 4e5, 59e5, 10),
    ("EPSG:4326", -89.4, 43.3, 1e-4),
    ("EPSG:2264", 2e6, 7e5, 90),
    ("EPSG:3035", 43e5, 32e5, 20),
    ("+proj=sinu +R=6371007.181 +units=m", -6e6, -12e5, 230),
]
# Each pixel tells its row and column in the file.
INDEX = np.indices((14, 19)).astype("u2") + 1
CLASSES = np.zeros((1, 14, 19), "u1")
CLASSES[0, :4], CLASSES[0, 6:8], CLASSES[0, 11:] = 1, 2, 3


def raster(path, bands, crs="EPSG:32632", **more):
    more = ({} if "gcps" in more else {"transform": NORTH_UP}) | more
    more |= {"reversible": "YES", "quality": 100} if path.suffix == ".jp2" else {}
    with rasterio.open(
        path, "w", DRIVERS[path.suffix], *bands.shape[:0:-1], len(bands), crs, dtype=bands.dtype, **more
    ) as file:
        file.write(bands)
    return path


def polygon(transform, *corners):
    return {"type": "Polygon", "coordinates": [[transform * corner for corner in (*corners, corners[0])]]}


def box(left, top, right, bottom):
    return polygon(NORTH_UP, (left, top), (right, top), (right, bottom), (left, bottom))


def wkb(shape):
    if shape["type"] == "Point":
        return struct.pack("<BI2d", 1, 1, *shape["coordinates"])
    rings = (struct.pack("<I", len(ring)) + np.array(ring, "<f8").tobytes() for ring in shape["coordinates"])
    return struct.pack("<BII", 1, 3, len(shape["coordinates"])) + b"".join(rings)


def vectors(path, shapes, labels, crs="EPSG:32632", **more):
    geometry = np.array([*map(wkb, shapes)], object)
    pyogrio.raw.write(path, geometry, [np.array(labels)], ["crop"], geometry_type=shapes[0]["type"], crs=crs, **more)
    return path


def labels_by_pixel(data):
    """On the grid of a scene that holds INDEX."""
    found, (rows, columns) = np.zeros(INDEX.shape[1:], data.y.dtype), data.X[:][:, 0, 0].astype(int).T - 1
    found[rows, columns] = data.y
    return found


@pytest.mark.parametrize("seed", range(30))
def test_maps_and_polygons_lie_on_the_grid_of_any_scene(nsktr, planted, tmp_path, seed):
    rng, (crs, x, y, size) = np.random.default_rng(seed), SYSTEMS[seed % 5]
    suffix = (".tif", ".img", ".jp2")[seed % 3]
    angle, mirror = rng.choice([0, 90, rng.uniform(-180, 180), rng.uniform(-180, 180)]), rng.choice([-1, -1, 1])
    place = (
        Affine.translation(x, y)
        * Affine.rotation(angle)
        * Affine.scale(size, size * (mirror if suffix == ".tif" else -1))
    )
    path = raster(tmp_path / f"scene{suffix}", INDEX, crs, transform=place)
    nk.save(model := planted((1, 1, 2)), tmp_path / "model.npz")
    nsktr("predict", tmp_path / "model.npz", path, "--out", tmp_path / "map.tif")
    with rasterio.open(path) as scene, rasterio.open(tmp_path / "map.tif") as written:
        assert written.crs == scene.crs and written.transform.almost_equals(scene.transform, 1e-6 * size)
        np.testing.assert_allclose(
            written.read(1), np.tensordot(model.coef_[0, 0], INDEX, 1) + 0.5, rtol=1e-5, atol=1e-5
        )
        place, crs = scene.transform, scene.crs
    shapes = [
        polygon(place, *(rng.uniform(0, 2, (3, 2)) + [(left, -1), (left + 4, 3), (left, 14)])) for left in (-1, 6, 13)
    ]
    burnt = features.rasterize(zip(shapes, (3, 5, 8), strict=True), INDEX.shape[1:], transform=place, dtype="uint8")
    moved = [warp.transform_geom(crs, "EPSG:4326", shape) for shape in shapes]
    fields = vectors(tmp_path / f"fields.{rng.choice(['geojson', 'shp', 'gpkg'])}", moved, [3, 5, 8], "EPSG:4326")
    for labels in (fields, raster(tmp_path / "burnt.tif", burnt[None], crs, transform=place)):
        np.testing.assert_array_equal(labels_by_pixel(nk.read_dataset(path, labels, "crop", patch=1)), burnt)


def test_control_points_place_a_map_and_its_points(nsktr, planted, tmp_path):
    points = [GroundControlPoint(row, column, *(NORTH_UP * (column, row))) for row in (0, 14) for column in (0, 19)]
    path = raster(tmp_path / "scene.tif", INDEX, gcps=points)
    nk.save(planted((1, 1, 2)), tmp_path / "model.npz")
    nsktr("predict", tmp_path / "model.npz", path, "--out", tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as written:
        assert [point.x for point in written.gcps[0]] == [point.x for point in points] and written.gcps[
            1
        ] == "EPSG:32632"
    plots = [{"type": "Point", "coordinates": NORTH_UP * place} for place in ((2.9, 1.1), (7.5, 9.5), (-1, 3))]
    with pytest.warns(UserWarning, match="1 features hold no pixel"):
        data = nk.read_dataset(path, vectors(tmp_path / "plots.gpkg", plots, [0.5, 2.25, 3]))
    assert (data.patches.centres.tolist(), data.y.tolist()) == ([[1, 2], [9, 7]], [0.5, 2.25])


def test_a_polygon_stays_in_one_fold_and_disputed_pixels_are_left_out(tmp_path):
    shapes = [
        box(0, 0, 19, 2),
        box(0, 1, 2, 5),
        box(17, 1, 19, 5),
        box(0, 8, 3, 14),
        box(8, 8, 12, 14),
        box(16, 8, 19, 14),
    ]
    fields = vectors(tmp_path / "fields.gpkg", shapes, np.array(["rye", "rye", "oat", "oat", "rye", None], object))
    with pytest.warns(UserWarning, match="24 of oat, 66 of rye; 1 feature left out.*2 pixels are left out"):
        data = nk.read_dataset(raster(tmp_path / "scene.tif", INDEX), fields, "crop", patch=1)
    folds = np.full(INDEX.shape[1:], -1)
    for fold, (_, test) in enumerate(data.splits()):
        folds[*data.patches.centres[test].T] = fold
    assert len({*folds[0], *folds[:5, 0]}) == len({*folds[8:, 8:12].ravel()}) == 1 and folds.max() > 1


def test_faults_of_vectors_are_named(tmp_path, monkeypatch):
    scene, square = raster(tmp_path / "scene.tif", INDEX), box(1, 1, 3, 3)

    def geojson(geometry=square, **more):
        feature = {"geometry": geometry, "properties": {"crop": 1, "farm": 2}}
        (tmp_path / "a.geojson").write_text(json.dumps({"features": [feature], **more}))
        return tmp_path / "a.geojson"

    def refused(labels, cause, target="crop"):
        with pytest.raises(ValueError, match=cause):
            nk.read_dataset(scene, labels, target)

    refused(geojson(), "Name the column.*'crop', 'farm'", None)
    refused(geojson(), "latitudes beyond")
    refused(geojson({"type": "LineString", "coordinates": [[0, 0], [1, 1]]}), "holds lines")
    refused(geojson(crs={"type": "link", "properties": {"href": "system.wkt"}}), "EPSG code")
    refused(vectors(tmp_path / "far.shp", [square], [1], "EPSG:32633"), "No feature")
    (tmp_path / "other.gpkg").write_text("<OGRVRTDataSource/>")
    refused(tmp_path / "other.gpkg", "not the shapefile or GeoPackage")
    for year in (2024, 2025):
        layers = vectors(tmp_path / "two.gpkg", [square], [year], layer=str(year))
    refused(layers, "Name one as `sheet`")
    assert nk.read_dataset(scene, layers, sheet="2025").y.tolist() == [2025] * 4
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    refused(layers, r"nsktr-jax\[geo\]")
    monkeypatch.setattr("nsktr_jax.data.tables.table.MAX_TABLE_BYTES", 100)
    refused(geojson(), "limit")


def test_no_file_leads_gdal_to_another(tmp_path):
    secret, scene = raster(tmp_path / "secret.tif", 0 * CLASSES), raster(tmp_path / "scene.tif", INDEX)
    source = f"<SimpleSource><SourceFilename>{secret}</SourceFilename></SimpleSource>"
    link = (
        f'<VRTDataset rasterXSize="19" rasterYSize="14"><VRTRasterBand band="1">{source}</VRTRasterBand></VRTDataset>'
    )
    for name in ("a.jp2", "a.png", "scene.tif.msk"):
        (tmp_path / name).write_text(link)
        with pytest.raises(ValueError, match=f"Cannot read.*{name}"):
            nk.open_cube(scene if "msk" in name else tmp_path / name)


@pytest.mark.parametrize(
    "values, how, task, expected",
    [
        (CLASSES, {}, None, {1: 76, 2: 38, 3: 57}),
        (CLASSES.astype("f8"), {}, None, {1: 76, 2: 38, 3: 57}),
        (CLASSES - 1, {"nodata": 255}, None, {0: 76, 1: 38, 2: 57}),
        (np.where(CLASSES, CLASSES - 1.0, np.nan), {}, None, {0: 76, 1: 38, 2: 57}),
        (CLASSES, {}, "regression", {0.0: 95, 1.0: 76, 2.0: 38, 3.0: 57}),
        (CLASSES.repeat(2, 1)[:, :16], {"transform": NORTH_UP * Affine.scale(1, 0.5)}, None, {1: 76, 2: 38}),
    ],
)
def test_label_rasters(tmp_path, values, how, task, expected):
    scene, labels = raster(tmp_path / "scene.tif", INDEX), raster(tmp_path / "labels.tif", values, **how)
    with pytest.warns(UserWarning, match=f"^{sum(expected.values())} labelled pixels"):
        y = nk.read_dataset(scene, labels, task=task).y
    assert dict(zip(*np.unique(y, return_counts=True), strict=True)) == expected and y.dtype.kind == "if"[bool(task)]


def test_a_label_raster_obeys_its_coordinate_system(tmp_path):
    scene, shifted = (
        raster(tmp_path / "scene.tif", INDEX),
        "+proj=tmerc +lon_0=9 +k=0.9996 +x_0=500000 +y_0=20 +datum=WGS84",
    )
    found = labels_by_pixel(nk.read_dataset(scene, raster(tmp_path / "near.tif", CLASSES, shifted), patch=1))
    np.testing.assert_array_equal(found[2:], CLASSES[0, :-2])
    with pytest.raises(ValueError, match="no label of .* lies within"):
        nk.read_dataset(scene, raster(tmp_path / "far.tif", CLASSES, "EPSG:32633"))


@pytest.mark.slow
def test_a_scene_of_band_files_is_mapped_with_its_legend_and_scored(nsktr, tmp_path):
    bands = (
        1000 * np.eye(4)[CLASSES[0]].transpose(2, 0, 1) + np.random.default_rng(0).integers(1, 99, (4, 14, 19))
    ).astype("u2")
    bands[3, :, :2], folder = 0, tmp_path / "bands"
    folder.mkdir()
    files = [
        raster(folder / f"T32_{name}_10m.jp2", band[None], nodata=0)
        for name, band in zip(("B2", "B8", "B8A", "B11"), bands, strict=True)
    ]
    raster(folder / "T32_SCL_10m.jp2", CLASSES)
    legend = "class names = {none, roof, water, rye}\nclass lookup = {0,0,0, 230,0,0, 0,100,255, 9,99,9}\n"
    labels, model = (
        write_envi(tmp_path / "cover", CLASSES[0, ..., None].astype("<u2"), [1], legend),
        tmp_path / "model.npz",
    )
    for source in (folder, files[::-1]):
        data = nk.read_dataset(source, labels, patch=1)
        np.testing.assert_array_equal(np.nan_to_num(data.X[:][:, 0, 0]), bands[:, CLASSES[0] > 0].T)
    assert (
        "68 of roof, 34 of water" in nsktr("fit", folder, "--labels", labels, "--patch", 1, *FIT, "--out", model).stdout
    )
    fields = vectors(tmp_path / "test.shp", [box(0, 6, 9, 8), box(5, 0, 7, 2)], np.array(["water", "rye"], object))
    scored = nsktr("predict", model, folder, "--labels", fields, "--target", "crop", "--out", tmp_path / "map.tif")
    assert "4 labelled pixels left out" in scored.stderr and f"accuracy {100 * 14 / 18:.1f} %" in scored.stderr
    with rasterio.open(tmp_path / "map.tif") as written:
        assert written.colormap(1)[2][:3] == (0, 100, 255) and written.tags(1)["CLASS_2"] == "water"
        np.testing.assert_array_equal(written.read(1), nk.predict_map(nk.load(model), files))
    listed = nsktr("predict", model, folder, "--labels", labels)
    assert "r0c2,1,1\n" in listed.stdout and "accuracy 100.0 %" in listed.stderr and "too good" in listed.stderr
    raster(folder / "T32_B5_20m.jp2", bands[:1, ::2, ::2])
    assert "B5_20m.jp2 lies on another grid" in nsktr("fit", folder, "--labels", labels, code=1).stderr


def points(path, labels, step=1):
    """A point for each label, in every `step`-th pixel along the rows."""
    places = [divmod(step * index, 19)[::-1] for index in range(len(labels))]
    shapes = [{"type": "Point", "coordinates": NORTH_UP * (column + 0.5, row + 0.5)} for column, row in places]
    return vectors(path, shapes, labels)


@pytest.mark.parametrize("kind", ["u1", "i2", "f4", "points"])
def test_many_whole_numbers_ask_for_the_task(tmp_path, kind):
    scene, cover = raster(tmp_path / "scene.tif", INDEX), np.arange(14 * 19) % 31
    if kind == "points":
        labels = points(tmp_path / "cover.gpkg", cover)
    else:
        labels = raster(tmp_path / "cover.tif", cover.reshape(1, 14, 19).astype(kind))
    with pytest.raises(ValueError, match="cover.* different whole numbers.*`task` as classification or regression"):
        nk.read_dataset(scene, labels)
    amounts, classes = (nk.read_dataset(scene, labels, task=task).y for task in ("regression", "classification"))
    np.testing.assert_array_equal(amounts, cover.astype(float), strict=True)
    np.testing.assert_array_equal(classes, cover if kind == "points" else cover[cover > 0], strict=True)


def test_twenty_values_or_a_legend_mean_classes(tmp_path):
    scene, codes = raster(tmp_path / "scene.tif", INDEX), np.arange(14 * 19).reshape(14, 19, 1)

    def classes(count, named):
        legend = f"class names = {{{', '.join(f'crop {code}' for code in range(named))}}}\n"
        y = nk.read_dataset(scene, write_envi(tmp_path / "cover", (codes % (count + 1)).astype("<u2"), [1], legend)).y
        return y.dtype.kind, set(y)

    assert classes(20, 0) == ("i", set(range(1, 21)))
    assert classes(30, 31) == ("i", set(range(1, 31)))
    with pytest.raises(ValueError, match="21 different whole numbers"):
        classes(21, 3)


def test_a_few_plots_of_different_counts_are_amounts(tmp_path):
    scene, counts = raster(tmp_path / "scene.tif", INDEX), np.arange(15) * 7
    y = nk.read_dataset(scene, points(tmp_path / "plots.gpkg", counts)).y
    np.testing.assert_array_equal(y, counts.astype(float), strict=True)


def test_a_class_that_loses_all_its_pixels_is_named(tmp_path):
    scene, labels = raster(tmp_path / "scene.tif", INDEX), raster(tmp_path / "labels.tif", CLASSES)
    clouded = raster(tmp_path / "clouded.tif", np.where(CLASSES == 2, 0, INDEX), nodata=0)
    lower = raster(tmp_path / "lower.tif", CLASSES, transform=NORTH_UP * Affine.translation(0, 4))
    shapes = [box(0, 0, 5, 5), box(1, 1, 2, 2), box(30, 30, 35, 35)]
    fields = vectors(tmp_path / "fields.gpkg", shapes, np.array(["rye", "oat", "pea"], object))
    for source, truth, lost in [(clouded, labels, "'2'"), (scene, lower, "'3'"), (scene, fields, "'oat', 'pea'")]:
        with pytest.warns(UserWarning, match=f"none is left of {lost};"):
            nk.read_dataset(source, truth)


def test_labels_that_all_share_their_pixels_are_refused(tmp_path):
    scene = raster(tmp_path / "scene.tif", INDEX)
    with pytest.raises(ValueError, match="cores.gpkg share their pixels.*one label for each pixel"):
        nk.read_dataset(scene, points(tmp_path / "cores.gpkg", [1.5, 1.6], step=0))
    assert nk.read_dataset(scene, points(tmp_path / "means.gpkg", [1.55, 1.55], step=0)).y.tolist() == [1.55]


def test_nested_empty_and_raised_geometries(tmp_path):
    square = box(1, 1, 5, 5)["coordinates"] + box(2, 2, 4, 4)["coordinates"]
    spots = {"type": "MultiPoint", "coordinates": [(*NORTH_UP * (9.5, 7.5), 120)]}
    inner = {"type": "GeometryCollection", "geometries": [spots]}
    shapes = [
        None,
        {"type": "Polygon", "coordinates": []},
        {"type": "MultiPolygon", "coordinates": [square]},
        {"type": "GeometryCollection", "geometries": [inner]},
    ]
    listed = [{"geometry": shape, "properties": {"crop": code}} for code, shape in enumerate(shapes)]
    (path := tmp_path / "a.geojson").write_text(
        json.dumps({"features": listed, "crs": {"properties": {"name": "EPSG:32632"}}})
    )
    expected = np.zeros((14, 19))
    expected[1:5, 1:5], expected[2:4, 2:4], expected[7, 9] = 2, 0, 3
    found = labels_by_pixel(nk.read_dataset(raster(tmp_path / "scene.tif", INDEX), path, patch=1))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ("blue green nir red", "blue green nir red"),
        ("T32_Blue_10m T32_NIR_10m T32_red_10m", "blue nir red"),
        ("blue red red_edge_1 red_edge_2 swir16", "blue red rededge1 rededge2 swir16"),
        ("nir swir1 swir2", "nir swir1 swir2"),
        ("plot_b3_blue plot_b3_red", "blue red"),
        ("x_B2 x_B03 x_B8A x_B11 x_SCL", "B2 B03 B8A B11"),
        ("farm7_2 farm7_10 farm7_11 mask", "B2 B10 B11"),
        ("1_red 2_blue 10_nir", "1red 2blue 10nir"),
    ],
)
def test_band_files_are_ordered_and_labelled(tmp_path, names, labels):
    (folder := tmp_path / "bands").mkdir()
    for index, name in enumerate(names.split()):
        raster(folder / f"{name}.tif", np.full((1, 14, 19), index, "u2"))
    data = nk.read_dataset(folder, raster(tmp_path / "labels.tif", CLASSES), patch=1)
    assert data.patches.scene.axes[-1].labels == tuple(labels.split())
    assert data.X[0].ravel().tolist() == list(range(len(labels.split())))


def test_a_list_of_named_bands_keeps_its_order_and_a_folder_has_one_file_for_each(tmp_path):
    (folder := tmp_path / "bands").mkdir()
    files = [raster(folder / name, INDEX[:1]) for name in ("red.tif", "blue.tif", "Red_.tif")]
    labels = raster(tmp_path / "labels.tif", CLASSES)
    assert nk.read_dataset(files[:2], labels).patches.scene.axes[-1].labels == ("red", "blue")
    with pytest.raises(ValueError, match="name the same bands"):
        nk.read_dataset(folder, labels)
    files[2].unlink()
    assert nk.read_dataset(folder, labels).patches.scene.axes[-1].labels == ("blue", "red")


def test_patches_beyond_memory_blame_the_patch(tmp_path, monkeypatch):
    scene, labels = raster(tmp_path / "scene.tif", INDEX), raster(tmp_path / "labels.tif", CLASSES)
    monkeypatch.setattr("nsktr_jax.data.disk.limits.MAX_ARRAY_BYTES", 10**5)
    with pytest.raises(ValueError, match="171 patches of 13 pixels.*smaller `patch`"):
        nk.read_dataset(scene, labels, patch=13)
    assert nk.read_dataset(scene, labels, patch=3).X.shape == (171, 3, 3, 2)


def test_a_target_that_is_an_id_is_refused(nsktr, tmp_path):
    scene, names = raster(tmp_path / "scene.tif", INDEX), np.array([f"plot {n}" for n in range(28)], object)
    shapes = [box(left, top, left + 2, top + 1) for top in range(14) for left in (0, 9)]
    for labels, noun in [
        (points(tmp_path / "a.gpkg", names), "samples"),
        (vectors(tmp_path / "b.gpkg", shapes, names), "features"),
    ]:
        assert f"'crop' looks like an id: 28 of 28 {noun}" in nsktr("fit", scene, "--labels", labels, code=1).stderr
    counts = "fit", scene, "--labels", points(tmp_path / "c.gpkg", np.arange(28)), "--patch", 1, *FIT
    assert "--task regression" in nsktr(*counts, "--task", "classification", code=1).stderr
    assert "numbers from 0 to 27" in nsktr(*counts, "--task", "regression").stdout


def test_test_labels_that_the_model_has_never_seen_are_named(nsktr, tmp_path):
    scene, model = raster(tmp_path / "scene.tif", INDEX), tmp_path / "model.npz"
    known = raster(tmp_path / "train.tif", CLASSES % 3)
    nsktr("fit", scene, "--labels", known, "--patch", 1, *FIT, "--out", model)
    said = nsktr("predict", model, scene, "--labels", raster(tmp_path / "test.tif", CLASSES)).stderr
    assert "never seen, and so gets wrong: '3'." in said and f"accuracy {100 * 114 / 171:.1f} %" in said
