import re
import subprocess
import sys
import warnings
from contextlib import suppress

import nibabel
import numpy as np
import pytest
import rasterio
import rasterio.warp
import tifffile

from nsktr_jax import read_dataset
from nsktr_jax.data.cube.record import Cube
from nsktr_jax.data.formats.opening import (
    cube_id,
    describe_cube,
    files_of,
    is_library,
    map_cube,
    open_cube,
    open_library,
    read_cube,
    stored_values,
)
from nsktr_jax.data.formats.rasters.legends import legend_of
from nsktr_jax.data.samples.folder import list_cubes
from nsktr_jax.data.scene.map_file import write_geotiff
from nsktr_jax.data.scene.scene import Scene
from nsktr_jax.data.scene.truth import Legend

pytestmark = pytest.mark.filterwarnings("ignore:.*(no geotransform|identity matrix|Use `@` matmul|taken as its bands)")

X = np.random.default_rng(0).integers(1, 200, (4, 5, 3)).astype("u2")
VALID = np.arange(20).reshape(4, 5) % 7 > 0
MASKED = np.where(VALID[..., None], X, np.nan)
HEADER = "ENVI\nlines = 4\nsamples = 5\nbands = 3\ndata type = 12\ninterleave = bip\nbyte order = 0\n"


def opened(path, variable=None):
    """Open a cube, and check that its headers alone say the same."""
    cube, described = open_cube(path, variable), describe_cube(path, variable)
    for field in ("shape", "axes", "unit", "bad_bands", "alpha", "orientation", "georeference"):
        assert getattr(described, field) == getattr(cube, field)
    assert (described.stored.dtype, any(described.stored.strides)) == (cube.stored.dtype, False)
    assert (described.no_data.mask is None) == (cube.no_data.mask is None)
    np.testing.assert_equal((described.scale, described.offset), (cube.scale, cube.offset))
    np.testing.assert_array_equal(stored_values(path, cube), read_cube(path, variable), strict=True)
    return cube


def assert_values(path, expected):
    np.testing.assert_allclose(opened(path).values, expected, rtol=1e-6)


def envi(folder, extra="", data="a.img"):
    X.astype("<u2").tofile(folder / data)
    (folder / "a.hdr").write_text(HEADER + extra + "\n", "utf-8")
    return folder / "a.hdr"


def tiff(folder, values=X, tags=(), **options):
    options = {"photometric": "minisblack", "planarconfig": "contig", "metadata": None} | options
    tifffile.imwrite(folder / "a.tif", values, extratags=tags, **options)
    return folder / "a.tif"


def with_gdal(path, values=X, **options):
    rows, columns, count = values.shape
    driver = {".tif": "GTiff", ".img": "ENVI", ".png": "PNG", ".jp2": "JP2OpenJPEG", ".bmp": "BMP"}[path.suffix]
    options |= {"reversible": "YES", "quality": 100} if path.suffix == ".jp2" else {}
    file = rasterio.open(path, "w", driver, columns, rows, count, dtype=values.dtype, **options)
    file.write(values.transpose(2, 0, 1))
    return file


@pytest.mark.parametrize(
    "extra, expected",
    [
        ("reflectance scale factor = 1e4", X / 1e4),
        ("data gain values = {1, 2, 3}\ndata offset values = {4, 5, 6}", X * [1, 2, 3] + [4, 5, 6]),
        ("data offset values = {4, 5, 6}", X + [4, 5, 6]),
        ("data gain values = {9, 9, 9}\ndata reflectance gain values = {2, 2, 3}", X * [2, 2, 3]),
        ("data gain values = {2, 2, 2}\ndata offset values = {1, 1, 1}\nreflectance scale factor = 10", X / 5 + 0.1),
        ("data gain values = {0.01, 0.01, 0.01}\nreflectance scale factor = 100", X / 100),
        (f"data ignore value = {X[0, 0, 0]}\nreflectance scale factor = 2", np.where(X[0, 0, 0] == X, np.nan, X / 2)),
        ("bbl = {1, 0, 1}", X * [1, np.nan, 1]),
        ("data gain values = {0, 2, 3}", X * [np.nan, 2, 3]),
    ],
)
@pytest.mark.parametrize("beside", [None, "a.hdr", "a.tif.hdr"])
def test_a_header_gives_physical_values(tmp_path, extra, expected, beside):
    if beside:
        path = tiff(tmp_path)
        (tmp_path / beside).write_text(HEADER + "file type = TIFF\n" + extra)
        assert files_of(path) == files_of(tmp_path / beside) == (path, tmp_path / beside)
        assert_values(tmp_path / beside, expected)
    else:
        path = envi(tmp_path, extra)
    assert list_cubes(tmp_path) == [path]
    assert_values(path, expected)
    np.testing.assert_array_equal(read_cube(path), X, strict=True)


@pytest.mark.parametrize(
    "extra, message",
    [
        ("reflectance scale factor = 0", "cannot be 0"),
        ("reflectance scale factor = inf", "finite"),
        ("data gain values = {0, 0, 0}", "band 1 has scale 0"),
        ("data offset values = {1, nan, 1}", "finite"),
        ("data gain values = {1, 2}", "2 entries for 3 bands"),
        ("data gain values = {a, b, c}", "not numeric"),
    ],
)
def test_what_cannot_be_applied_is_refused(tmp_path, extra, message):
    path = envi(tmp_path, extra)
    for function in (read_cube, open_cube, describe_cube):
        with pytest.raises(ValueError, match=f"a.hdr.*{message}"):
            function(path)


@pytest.mark.parametrize(
    "extra, expected",
    [
        ("wavelength units = Wavenumber\nwavelength = {25000, 20000, 10000}", [400, 500, 1000]),
        ("wavelength units = cm⁻¹\nwavelength = {25000, 20000, 10000}", [400, 500, 1000]),
        ("wavelength units = Å\nwavelength = {4000, 5000, 10000}", [400, 500, 1000]),
        ("wavelength units = Millimeters\nwavelength = {4e-4, 5e-4, 1e-3}", [400, 500, 1000]),
        ("wavelength units = Index\nwavelength = {1, 2, 3}", None),
        ("band names = {0.4 Micrometers, B2 (500.0 Nanometers), nir_1000nm}", [400, 500, 1000]),
        ("wavelength units = nm\nband names = {400, 500, 1000}", [400, 500, 1000]),
        ("z plot titles = {Wavenumbers (cm-1), Absorbance}\nwavelength = {25000, 20000, 10000}", [400, 500, 1000]),
        ("band names = {B2 10m, B5 20m, B1 60m}", None),
        ("band names = {400-450 nm, 500-550 nm, 600-650 nm}", None),
    ],
)
def test_envi_wavelengths(tmp_path, extra, expected):
    np.testing.assert_equal(opened(envi(tmp_path, extra)).wavelengths, expected)


def test_a_spectral_library_has_its_wavelengths_along_the_columns(tmp_path):
    X[..., 0].astype("<u2").tofile(tmp_path / "a.sli")
    extra = "file type = ENVI Spectral Library\nwavelength = {400, 500, 600, 700, 800}\nbbl = {1, 1, 0, 1, 1}"
    (tmp_path / "a.hdr").write_text(HEADER.replace("bands = 3", "bands = 1") + extra)
    assert opened(tmp_path / "a.hdr").axes[1].coordinates == (400, 500, 600, 700, 800)
    assert_values(tmp_path / "a.hdr", (X[..., 0] * [1, 1, np.nan, 1, 1])[..., None])


@pytest.mark.parametrize("name", ["a.hdr", "a.sli"])
def test_a_spectral_library_names_its_spectra(tmp_path, name):
    X[..., 0].astype("<u2").tofile(tmp_path / "a.sli")
    header = HEADER.replace("bands = 3", "bands = 1") + "file type = ENVI Spectral Library\nbbl = {1, 1, 0, 1, 1}\n"
    header += "wavelength = {400, 500, 600, 700, 800}\ndata gain values = {1, 2, 3, 4, 5}\n"
    (tmp_path / "a.hdr").write_text(header + "spectra names = {roof 1,\n roof 2, grün, road}", "utf-8")
    library = open_library(tmp_path / name)
    assert is_library(tmp_path / name)
    np.testing.assert_array_equal(library.values, X[..., 0] * [1, 2, np.nan, 4, 5])
    np.testing.assert_array_equal(opened(tmp_path / name).values[..., 0], library.values)
    assert library.axes[0].labels == opened(tmp_path / name).axes[0].labels == ("roof 1", "roof 2", "grün", "road")
    assert (library.axes[1].coordinates, library.axes[1].unit) == ((400, 500, 600, 700, 800), None)
    (tmp_path / "a.hdr").write_text(header + "spectra names = {roof, road}")
    with pytest.raises(ValueError, match="2 entries for 4 spectra"):
        open_library(tmp_path / name)
    assert not is_library(envi(tmp_path, "description = {matched to a spectral library}"))


@pytest.mark.parametrize("data", ["a.float", "a.001", "a.Refl"])
def test_data_of_any_suffix_is_told_from_its_neighbours(tmp_path, data):
    for name, size in {"a.png": X.nbytes, "a.sta": X.nbytes, "a.jpg": 999, "a.notes": 999, "a.cal": 5}.items():
        (tmp_path / name).write_bytes(bytes(size))
    path = envi(tmp_path, data=data)
    assert_values(path, X)
    assert (list_cubes(tmp_path), files_of(path)) == ([path], (path, tmp_path / data))
    assert cube_id(tmp_path / data) == "a"
    with pytest.raises(ValueError, match="not of a known format"):
        read_cube(tmp_path / "a.jpg")
    (tmp_path / data).unlink()
    (tmp_path / "a.notes").unlink()
    with pytest.raises(FileNotFoundError, match="no data file.*120 bytes"):
        read_cube(path)


def test_a_header_beside_a_tiff_may_be_another_files(tmp_path):
    envi(tmp_path, "reflectance scale factor = 10")
    assert_values(tiff(tmp_path), X)
    (tmp_path / "a.img").unlink()
    path = tiff(tmp_path, X[:2])
    with pytest.raises(ValueError, match="a.hdr does not fit a.tif"):
        open_cube(path)


def test_describing_repeats_no_warning(tmp_path, recwarn):
    envi(tmp_path).write_text(HEADER.replace("lines = 4", "lines = 3"))
    describe_cube(tmp_path / "a.hdr")
    assert not recwarn


@pytest.mark.parametrize("name, options", [("a.tif", {}), ("a.tif", {"profile": "BASELINE"}), ("a.img", {})])
def test_what_gdal_writes_about_bands(tmp_path, name, options):
    with with_gdal(tmp_path / name, np.where(VALID[..., None], X, 999).astype("u2"), **options) as file:
        file.nodata, file.scales, file.offsets = 999, (0.5, 2, 3), (1, 2, 3)
        file.descriptions, file.units = ("r & d", "g", "b"), ("W",) * 3
        for band in (1, 2, 3):
            file.update_tags(band, wavelength=f"{band}e0", wavelength_units="Micrometers")
    cube = opened(tmp_path / name)
    np.testing.assert_allclose(cube.values, MASKED * [0.5, 2, 3] + [1, 2, 3])
    assert (cube.wavelengths.tolist(), cube.axes[2].labels, cube.unit) == ([1e3, 2e3, 3e3], ("r & d", "g", "b"), "W")
    assert set(files_of(tmp_path / name)) == set(tmp_path.iterdir())


def test_central_wavelengths_and_no_data_for_whole_pixels(tmp_path):
    values = np.where(VALID[..., None], X, [0, 1, 2]).astype("u2")
    values[1, 1, 0] = 0
    with with_gdal(tmp_path / "a.tif", values) as file:
        file.update_tags(NODATA_VALUES="0 1 2")
        for band in (1, 2, 3):
            file.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=band)
    assert_values(tmp_path / "a.tif", np.where(VALID[..., None], values, np.nan))
    assert opened(tmp_path / "a.tif").wavelengths.tolist() == [1000, 2000, 3000]


def test_a_sidecar_marks_each_band_and_declares_no_entities(tmp_path):
    path, sidecar = tiff(tmp_path), tmp_path / "a.tif.aux.xml"
    band = f'<PAMRasterBand band="2"><NoDataValue>{X[0, 0, 1]}</NoDataValue></PAMRasterBand>'
    sidecar.write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert_values(path, np.where(np.equal(X, [-1, X[0, 0, 1], -1]), np.nan, X))
    sidecar.write_text('<!DOCTYPE a [<!ENTITY b "c">]><PAMDataset>&b;</PAMDataset>')
    with pytest.raises(ValueError, match="aux.xml.*DOCTYPE"):
        open_cube(path)


@pytest.mark.parametrize("name, internal", [("a.tif", True), ("a.tif", False), ("a.img", False)])
def test_gdal_masks(tmp_path, name, internal):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), with_gdal(tmp_path / name) as file:
        file.write_mask(VALID)
        file.build_overviews([2])
    assert_values(tmp_path / name, MASKED)


@pytest.mark.parametrize("metadata", [None, {}])
def test_a_mask_and_a_place_for_bands_in_pages(tmp_path, metadata):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for band in range(3):
            writer.write(X[..., band], metadata=metadata)
        writer.write(VALID, subfiletype=4, photometric="mask", metadata=metadata)
    (tmp_path / "a.tfw").write_text("2\n0\n0\n-3\n101\n48.5\n")
    assert_values(tmp_path / "a.tif", MASKED)
    assert opened(tmp_path / "a.tif").georeference.transform == ((0, 2, 100), (-3, 0, 50))


def test_gdals_scales_need_the_bands_in_one_page(tmp_path):
    items = "".join(f'<Item name="SCALE" sample="{band}" role="scale">{band + 2}</Item>' for band in range(3))
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>")]
    with pytest.raises(ValueError, match="Store its bands in one page"):
        open_cube(tiff(tmp_path, X.transpose(2, 0, 1), tags, planarconfig=None))
    assert_values(tiff(tmp_path, X, tags), X * [2, 3, 4])


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.jp2"])
@pytest.mark.parametrize("fourth", [np.where(VALID, 0, X[..., 0] + 55), X[..., 0] * 0 + 1, VALID + 254])
def test_a_fourth_band_of_data_is_kept_with_a_note(tmp_path, name, fourth):
    values = np.dstack([X, fourth]).astype("u1")
    values[0, 0, 3] = values[0, 0, 3] if fourth.min() else 255
    with_gdal(tmp_path / name, values, **{"alpha": "YES"} if name == "a.jp2" else {}).close()
    for function in (open_cube, describe_cube, map_cube):
        with pytest.warns(UserWarning, match="band 4 as alpha.*kept as a band"):
            assert function(tmp_path / name).shape == (4, 5, 4)
    with warnings.catch_warnings(action="ignore"):
        assert_values(tmp_path / name, values)


def test_a_folder_whose_samples_differ_through_alpha_says_so(tmp_path):
    with_gdal(tmp_path / "a.tif", np.dstack([X, X[..., 0]]).astype("u1")).close()
    with_gdal(tmp_path / "b.tif", np.dstack([X, VALID * 255]).astype("u1")).close()
    with pytest.warns(UserWarning, match="as alpha"), pytest.raises(ValueError, match="b.tif"):
        read_dataset(tmp_path)


def test_four_inks_are_not_turned_into_colours(tmp_path):
    values = np.dstack([X, X[..., 0]]).astype("u1")
    assert_values(tiff(tmp_path, values, photometric="separated"), values)


@pytest.mark.parametrize("name", ["a.png", "a.jp2", "a.bmp"])
def test_a_cut_picture_is_refused(tmp_path, name):
    with_gdal(path := tmp_path / name, np.random.default_rng(0).integers(0, 256, (40, 50, 3), "u1")).close()
    path.write_bytes(path.read_bytes()[:4000])
    with pytest.raises(ValueError, match=name):
        open_cube(path)


@pytest.fixture
def server(tmp_path_factory):
    """The address and the log of a web server on this machine. In a thread it would wait for GDAL, and GDAL for it."""
    folder = tmp_path_factory.mktemp("server")
    command = [sys.executable, "-u", "-m", "http.server", "0", "--bind", "127.0.0.1"]
    with (
        open(folder / "log", "w") as log,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=log, text=True) as process,
    ):
        yield re.search(r"http://[\d.:]+", process.stdout.readline())[0], folder / "log"
        process.terminate()


@pytest.mark.parametrize("name", ["a.tif", "a.jp2", "a.png", "a.img"])
def test_no_file_leads_gdal_to_a_url(tmp_path, monkeypatch, server, name):
    url, log = server
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    path = tmp_path / name
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), with_gdal(path) as file:
        file.write_mask(VALID)
    link = f"<GDAL_WMTS><GetCapabilitiesUrl>{url}/tiles</GetCapabilitiesUrl></GDAL_WMTS>"
    overview = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">WMTS:{url}/tiles</MDI></Metadata>'
    metadata = tmp_path / f"{name}.aux.xml"

    def read_in_every_way():
        assert_values(path, MASKED)
        np.testing.assert_array_equal(map_cube(path).values, MASKED)
        legend_of(path)

    metadata.write_text(f"<PAMDataset>{overview}</PAMDataset>")
    read_in_every_way()
    for ignored in (f"{name}.ovr", f"{name}.msk.ovr", "a.aux"):
        (tmp_path / ignored).write_text(link)
    read_in_every_way()
    metadata.write_text(f"<PAMDataset><SRS>{url}/crs</SRS></PAMDataset>")
    with suppress(ValueError):
        open_cube(path)
    metadata.unlink()
    for refused in (f"{name}.msk.aux", f"{name}.aux", f"{name}.msk", name):
        (tmp_path / refused).write_text(f"EHFA_HEADER_TAG{link}" if refused.endswith("aux") else link)
        for function in (open_cube, describe_cube, map_cube):
            with pytest.raises(ValueError, match=refused):
                function(path)
        (tmp_path / refused).unlink()
    assert log.read_text() == ""
    with pytest.raises(rasterio.RasterioIOError):
        rasterio.open(tmp_path / f"{name}.ovr")
    assert log.read_text(), "unguarded, the link is followed"


@pytest.mark.parametrize("dtype, opaque", [("u1", 255), ("u2", 65535), ("u2", 255), ("f4", 1)])
def test_alpha_is_a_mask_unless_it_holds_data(tmp_path, dtype, opaque):
    assert_values(tiff(tmp_path, np.dstack([X, VALID * opaque]).astype(dtype), photometric="rgb"), MASKED)
    assert read_cube(tmp_path / "a.tif").shape == (4, 5, 4)
    (tmp_path / "a.hdr").write_text("ENVI\nwavelength = {400, 500, 600}\ndata gain values = {1, 2, 3}")
    assert_values(tmp_path / "a.tif", MASKED * [1, 2, 3])
    assert opened(tmp_path / "a.tif").wavelengths.tolist() == [400, 500, 600]
    (tmp_path / "a.hdr").unlink()
    four_bands = np.dstack([X, X[..., 0] * VALID]).astype(dtype)
    assert_values(tiff(tmp_path, four_bands, photometric="rgb"), four_bands)


def test_the_lowest_float_marks_no_data_quietly_even_in_tiles_left_out(tmp_path, caplog):
    lowest = float(np.finfo("f4").min)
    values = np.full((32, 16, 2), lowest, "f4")
    values[:16] = 1
    with_gdal(
        tmp_path / "a.tif", values, nodata=lowest, tiled=True, blockxsize=16, blockysize=16, sparse_ok=True
    ).close()
    caplog.clear()
    np.testing.assert_array_equal(open_cube(tmp_path / "a.tif").values, np.where(values == 1, 1, np.nan))
    assert not caplog.records


TURNED = X.swapaxes(0, 1)
# The TIFF specification names the sides on which the first row and the first column lie.
STORED = [X, X[:, ::-1], X[::-1, ::-1], X[::-1], TURNED, TURNED[::-1], TURNED[::-1, ::-1], TURNED[:, ::-1]]


@pytest.mark.parametrize("code", range(1, 9))
def test_the_orientation_tag(tmp_path, code):
    assert_values(tiff(tmp_path, STORED[code - 1], [(274, "H", 1, code)]), X)


@pytest.mark.parametrize(
    "name, code, transform, options",
    [
        ("a.tif", 1, (2, 0, 100, 0, -3, 50), {}),
        ("a.tif", 2, (-2, 0, 110, 0, -3, 50), {}),
        ("a.tif", 4, (2, 0, 100, 0, 3, 38), {}),
        ("a.tif", 6, (0, -2, 110, -3, 0, 50), {}),
        ("a.tif", 4, (2, 0, 100, 0, 3, 38), {"profile": "BASELINE"}),
        ("a.img", 1, (2, 0, 100, 0, -3, 50), {}),
        ("a.img", 4, (2, 0, 100, 0, 3, 38), {}),
    ],
)
def test_maps_are_turned_north_up(tmp_path, name, code, transform, options):
    affine = rasterio.Affine(*transform)
    with with_gdal(tmp_path / name, STORED[code - 1], transform=affine, crs="EPSG:32616", **options) as file:
        file.update_tags(AREA_OR_POINT="Point" if code == 1 else "Area")
    cube = opened(tmp_path / name)
    np.testing.assert_array_equal(cube.values, X)
    assert cube.georeference.transform == ((0, 2, 100), (-3, 0, 50))
    assert rasterio.CRS.from_user_input(cube.georeference.crs).to_epsg() == 32616
    assert [axis.spacing for axis in cube.axes] == [3, 2, None]


def test_a_world_file(tmp_path):
    (tmp_path / "a.tfw").write_text("2\n0\n0\n3\n101\n39.5\n")
    assert_values(tiff(tmp_path, X[::-1]), X)
    assert opened(tmp_path / "a.tif").georeference.transform == ((0, 2, 100), (-3, 0, 50))


@pytest.mark.parametrize(
    "name, own, other",
    [
        ("a.tif", "a.tifw", "a.pgw"),
        ("a.png", "a.pgw", "a.tfw"),
        ("a.jp2", "a.j2w", "a.tfw"),
        ("a.bmp", "a.bpw", "a.j2w"),
    ],
)
def test_a_world_file_belongs_to_one_kind_of_image(tmp_path, name, own, other):
    with_gdal(path := tmp_path / name, X.astype("u1")).close()
    (tmp_path / other).write_text("300\n0\n0\n-300\n0\n0\n")
    assert opened(path).georeference is None
    (tmp_path / own).write_text("2\n0\n0\n-3\n101\n48.5\n")
    assert opened(path).georeference.transform == ((0, 2, 100), (-3, 0, 50))
    assert files_of(path) == (path, tmp_path / own)
    (tmp_path / own).write_text("2\n0\n")
    with pytest.raises(ValueError, match=f"{own} is no world file"):
        open_cube(path)


@pytest.mark.parametrize("name", ["a.tif", "a.jp2", "a.png", "a.img"])
def test_a_system_is_not_replaced_by_a_similar_one(tmp_path, name):
    system = "+proj=utm +zone=30 +ellps=clrk80 +towgs84=-118,-14,218,0,0,0,0 +units=m"
    with_gdal(tmp_path / name, crs=system, transform=rasterio.Affine(10, 0, 5e5, 0, -10, 14e5)).close()
    with rasterio.open(tmp_path / name) as file:
        systems = opened(tmp_path / name).georeference.crs, file.crs
    found, expected = (rasterio.warp.transform(crs, "EPSG:32630", [5e5], [14e5]) for crs in systems)
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_map_info_counts_after_a_long_line_and_in_any_encoding(tmp_path, encoding):
    place = "map info = {UTM, 1, 1, 100, 50, 2, 3, 16, North, WGS-84}"
    envi(tmp_path).write_text(f"{HEADER}history = {{{'step, ' * 3000}}}\n{place}\n", encoding)
    assert opened(tmp_path / "a.hdr").georeference.transform == ((0, 2, 100), (-3, 0, 50))


def test_a_new_map_loses_the_side_files_of_the_old_one(tmp_path):
    def write_map():
        write_geotiff(path, [X[..., :1]], Scene(Cube(X), "scene"), "float32", np.nan, ["y"], Legend())

    path = tmp_path / "a.tif"
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False, TIFF_USE_OVR=True), with_gdal(path, profile="BASELINE") as old:
        old.scales = 2, 2, 2
        old.write_mask(VALID)
        old.build_overviews([2])
    (tmp_path / "a.hdr").write_text("ENVI\nfile type = TIFF\nreflectance scale factor = 10")
    for name in ("a.tfw", "a.wld"):
        (tmp_path / name).write_text("2\n0\n0\n3\n101\n39.5\n")
    write_map()
    assert list(tmp_path.iterdir()) == [path]
    assert_values(path, X[..., :1])
    envi(tmp_path)
    for name in ("a.png", "a.pgw", "a.wld", "a.aux"):
        (tmp_path / name).write_text("another's")
    others = set(tmp_path.iterdir())
    write_map()
    assert set(tmp_path.iterdir()) == others


def test_a_rotated_envi_map_lies_where_gdal_puts_it(tmp_path):
    cube = opened(envi(tmp_path, "map info = {UTM, 1, 1, 100, 50, 2, 2, 16, South, WGS-84, units=Meters, rotation=30}"))
    with rasterio.open(tmp_path / "a.img") as file:
        a, b, c, d, e, f = file.transform[:6]
    np.testing.assert_allclose(cube.georeference.transform, [[b, a, c], [e, d, f]])
    assert (cube.georeference.crs, cube.axes[0].unit) == ("EPSG:32716", "m")


def test_ome_and_imagej(tmp_path):
    stack = X.transpose(2, 0, 1)
    metadata = {"axes": "CYX", "PhysicalSizeX": 2, "PhysicalSizeY": 3, "Channel": {"EmissionWavelength": [4, 5, 6]}}
    cube = opened(tiff(tmp_path, stack, ome=True, metadata=metadata, planarconfig=None))
    assert (cube.wavelengths.tolist(), cube.axes[0].spacing) == ([4, 5, 6], 3)
    metadata = {"axes": "CYX", "Labels": ["4 nm", "5 nm", "6 nm"], "cf": 0, "c0": 1, "c1": 2, "unit": "um"}
    cube = opened(tiff(tmp_path, stack, imagej=True, metadata=metadata, planarconfig=None, resolution=(2, 4)))
    assert (cube.wavelengths.tolist(), cube.axes[0].spacing) == ([4, 5, 6], 0.25)
    np.testing.assert_array_equal(cube.values, 2 * X + 1)


@pytest.mark.parametrize("turn", [[[0, -1], [1, 1], [2, 1]], [[1, -1], [2, 1], [0, -1]], [[2, 1], [0, 1], [1, -1]]])
@pytest.mark.parametrize("values", [X, np.stack([X, X + 1], -1), X[..., :1]])
@pytest.mark.parametrize("form", ["sform", "qform"])
def test_nifti_is_turned_to_ras(tmp_path, turn, values, form):
    affine = np.array([[2.0, 0, 0, 7], [0, 3, 0, 8], [0, 0, 4, 9], [0, 0, 0, 1]])
    turned = nibabel.Nifti1Image(values, affine).as_reoriented(turn)
    image = nibabel.Nifti1Image(np.asarray(turned.dataobj), None)
    getattr(image, f"set_{form}")(turned.affine, code=1)
    image.header.set_xyzt_units("mm")
    image.header.set_slope_inter(0.1, 3)
    nibabel.save(image, path := tmp_path / "a.nii.gz")
    cube = opened(path)
    np.testing.assert_allclose(cube.values, values * 0.1 + 3, rtol=1e-6)
    np.testing.assert_allclose(cube.georeference.transform, affine[:3], atol=1e-5)
    assert [(round(axis.spacing, 5), axis.unit) for axis in cube.axes[:3]] == [(2, "mm"), (3, "mm"), (4, "mm")]
    assert cube.stored.dtype == X.dtype
    np.testing.assert_array_equal(read_cube(path), np.asarray(nibabel.load(path).dataobj), strict=True)


def test_nifti_without_a_form_stays_as_stored(tmp_path):
    nibabel.save(nibabel.Nifti1Image(X, None), tmp_path / "a.nii")
    assert_values(tmp_path / "a.nii", X)
    assert opened(tmp_path / "a.nii").georeference is None
