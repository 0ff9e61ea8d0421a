import gzip
import io
import os
import struct
import subprocess
import sys
import tracemalloc
import warnings
import zipfile

import h5py
import nibabel
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
from spectral.io import envi

from nsktr_jax.data.formats.opening import cube_id, describe_cube, map_cube, open_cube, read_cube

pytestmark = pytest.mark.filterwarnings("ignore:.*pages are taken as its bands")

SHAPES = [(5, 7, 6), (4, 4, 4), (5, 7, 1), (5, 7, 3), (3, 5, 4), (1, 6, 5), (6, 1, 2)]


def random_cube(shape=(5, 7, 6), dtype="uint16"):
    return np.random.default_rng(0).integers(0, 120, shape).astype(dtype)


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


def save_envi(path, cube, **options):
    envi.save_image(str(path.with_suffix(".hdr")), cube, **options)


def save_planar(path, cube, **options):
    if cube.shape[-1] == 1:
        save_pages(path, cube, **options)
        return
    tifffile.imwrite(path, cube.transpose(2, 0, 1), photometric="minisblack", planarconfig="separate", **options)


def save_contiguous(path, cube, **options):
    if cube.shape[-1] == 1:
        tifffile.imwrite(path, cube[..., 0], **options)
        return
    tifffile.imwrite(path, cube, photometric="minisblack", planarconfig="contig", **options)


def save_pages(path, cube, **options):
    with tifffile.TiffWriter(path) as writer:
        for band in cube.transpose(2, 0, 1):
            writer.write(band, **options)


def save_stack(path, cube, **options):
    tifffile.imwrite(path, cube.transpose(2, 0, 1), photometric="minisblack", **options)


def save_hdf5(path, cube, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/data/cube", data=cube, **options)
        file["scan/operator"] = "A. N."


def save_v73(path, cube):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("cube", data=cube.T).attrs["MATLAB_class"] = np.bytes_("uint16")
        file.create_dataset("title", data=np.uint16([[104], [105]])).attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("#refs#/a", data=np.ones((2, 2))).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_nifti(path, cube):
    nibabel.save(nibabel.Nifti1Image(cube, np.eye(4)), path)


WRITERS = {
    "bsq.img": lambda p, c: save_envi(p, c, interleave="bsq"),
    "bil.img": lambda p, c: save_envi(p, c, interleave="bil", byteorder=1),
    "bip.img": lambda p, c: save_envi(p, c, interleave="bip"),
    "planar.tif": save_planar,
    "planar_lzw.tif": lambda p, c: save_planar(p, c, compression="lzw", metadata=None),
    "contiguous.TIFF": lambda p, c: save_contiguous(p, c, byteorder=">"),
    "tiled.tif": lambda p, c: save_contiguous(p, c, tile=(16, 16), compression="zlib", bigtiff=True),
    "pages.tif": save_pages,
    "plain_pages.tif": lambda p, c: save_pages(p, c, metadata=None, compression="zlib"),
    "stack.tif": lambda p, c: save_stack(p, c, metadata={"axes": "ZYX"}),
    "imagej.tif": lambda p, c: save_stack(p, c, imagej=True, metadata={"axes": "CYX"}),
    "stack.ome.tif": lambda p, c: save_stack(p, c, metadata={"axes": "CYX"}),
    "v5.mat": lambda p, c: scipy.io.savemat(p, {"cube": c, "title": "leaf", "gain": 2.0}),
    "v7.mat": lambda p, c: scipy.io.savemat(p, {"cube": c, "info": {"a": 1}}, do_compression=True),
    "v73.mat": save_v73,
    "nested.h5": save_hdf5,
    "big_endian.hdf5": lambda p, c: save_hdf5(p, c.astype(">u2"), compression="gzip"),
    "plain.nii": save_nifti,
    "zipped.nii.gz": save_nifti,
    "pair.img": lambda p, c: nibabel.save(nibabel.Nifti1Pair(c, np.eye(4)), p),
    "plain.npy": np.save,
    "fortran.npy": lambda p, c: np.save(p, np.asfortranarray(c.astype(">u2"))),
    "plain.npz": np.savez,
    "zipped.npz": np.savez_compressed,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_rows_columns_bands(tmp_path, name):
    for index, shape in enumerate(SHAPES):
        if shape[1] == 1 and name in ("stack.tif", "stack.ome.tif", "imagej.tif"):
            continue  # tifffile writes such a stack as a single page
        path = tmp_path / f"{index}{name}"
        WRITERS[name](path, random_cube(shape))
        assert_same(read_cube(path), random_cube(shape))
        assert_same(open_cube(path).values, random_cube(shape, "f4"))
        described = describe_cube(path).stored
        assert (described.shape, described.dtype, described.any()) == (shape, "uint16", False)


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused_by_name_or_read_in_full(tmp_path, name):
    path, cube = tmp_path / name, random_cube((20, 30, 6))
    WRITERS[name](path, cube)
    whole = path.read_bytes()
    for length in [0, 3, len(whole) - 1, *range(50, len(whole), len(whole) // 23)]:
        path.write_bytes(whole[:length])
        try:
            found = read_cube(path)
        except ValueError as error:
            assert name in str(error)
        else:
            assert_same(found, cube)
    path.write_bytes(whole[: len(whole) * 3 // 5])
    with pytest.raises(ValueError, match=name):
        read_cube(path)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8", "c8", "c16", "u2", "u4", "i8", "u8"])
def test_envi_types_in_big_endian(tmp_path, dtype):
    save_envi(tmp_path / "a", random_cube(dtype=dtype), byteorder=1)
    assert_same(read_cube(tmp_path / "a.hdr"), random_cube(dtype=dtype))


HEADER = "ENVI\nsamples = 7\nlines = 5\nbands = 3\ndata type = 12\ninterleave = bip\nbyte order = 0\n"


@pytest.mark.parametrize(
    "header, data", [("a.hdr", "a"), ("a.img.hdr", "a.img"), ("A.HDR", "A.RAW"), ("a.v2.hdr", "a.v2.bil")]
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_envi_headers_as_found_in_the_field(tmp_path, header, data, encoding):
    text = HEADER.upper() + (
        "; a comment\ndescription = {20 °C,\n bands = 9}\nHeader Offset = 5\nwavelength units = µm\n"
        "Wavelength = {\n 0.4,\n 0.5, 0.6,\n}\nbbl = {1, 0.0, 1}\ndata ignore value = 65535\n"
    )
    (tmp_path / header).write_text(text, encoding, newline="\r\n")
    (tmp_path / data).write_bytes(b"extra" + random_cube((5, 7, 3), "<u2").tobytes())
    for name in (header, data):
        cube = open_cube(tmp_path / name)
        assert_same(cube.stored, random_cube((5, 7, 3)))
        assert (cube.bad_bands, cube.no_data.ignore_value) == ((1,), 65535)
        assert cube.wavelengths.tolist() == [400, 500, 600]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("lines = 5", "lines = 5000000000", "expected at least 210000000000 bytes, found 210"),
        ("lines = 5", "lines = -5", "'lines' is '-5'"),
        ("lines = 5", "lines = 0", "no values"),
        ("lines = 5", "", "'lines' is missing"),
        ("type = 12", "type = 7", "'data type' is 7"),
        ("bip", "zip", "'interleave'"),
        ("order = 0", "order = 2", "'byte order'"),
        ("ENVI", "JUNK", "not an ENVI header"),
        ("ENVI", "ENVI\nbbl = {1, 0}", "2 entries for 3 bands"),
        ("ENVI", "ENVI\nfile compression = 1", "not supported"),
    ],
)
def test_wrong_envi_headers(tmp_path, old, new, message):
    (tmp_path / "a.hdr").write_text(HEADER.replace(old, new))
    (tmp_path / "a.img").write_bytes(bytes(210))
    with pytest.raises(ValueError, match=message):
        read_cube(tmp_path / "a.hdr")


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", ">f8"])
@pytest.mark.parametrize("digits", [0, 7])
def test_floats_show_their_byte_order(tmp_path, dtype, digits):
    cube = np.random.default_rng(0).normal(0, 9, (5, 7, 3)).round(digits).astype(dtype)
    header = HEADER.replace("byte order = 0", "").replace("type = 12", f"type = {4 if '4' in dtype else 5}")
    (tmp_path / "a.hdr").write_text(header)
    cube.tofile(tmp_path / "a.img")
    np.testing.assert_array_equal(read_cube(tmp_path / "a.hdr"), cube)
    (tmp_path / "a.img").write_bytes(b"\x40" * cube.nbytes)
    with pytest.raises(ValueError, match="must give 'byte order'"):
        read_cube(tmp_path / "a.hdr")


@pytest.mark.parametrize("key, line", [("interleave", "interleave = bil"), ("byte order", "byte order = 1")])
def test_an_envi_layout_is_not_guessed(tmp_path, key, line):
    whole = HEADER.replace("bip", "bil").replace("order = 0", "order = 1")
    (tmp_path / "a.hdr").write_text(whole.replace(line, ""))
    (tmp_path / "a.bil").write_bytes(random_cube((5, 3, 7), ">u2").tobytes())
    for function in (read_cube, describe_cube, map_cube):
        with pytest.raises(ValueError, match=f"a.hdr must give '{key}'.*'{key} = "):
            function(tmp_path / "a.hdr")
    with open(tmp_path / "a.hdr", "a") as header:
        header.write(line)
    assert_same(read_cube(tmp_path / "a.hdr"), random_cube((5, 3, 7)).swapaxes(1, 2))


def test_one_band_of_bytes_needs_no_layout_and_spare_bytes_are_announced(tmp_path):
    (tmp_path / "a.hdr").write_text("ENVI\nsamples = 7\nlines = 5\nbands = 1\ndata type = 1\n")
    (tmp_path / "a.img").write_bytes(random_cube((5, 7, 1), "u1").tobytes() + b"!")
    with pytest.warns(UserWarning, match="36 bytes"):
        assert_same(read_cube(tmp_path / "a.hdr"), random_cube((5, 7, 1), "u1"))


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_pages_taken_as_bands_are_announced(tmp_path, compression):
    cube = random_cube((6, 7, 20))
    tifffile.imwrite(path := tmp_path / "a.tif", cube, compression=compression)
    with pytest.warns(UserWarning, match="pages are taken as its bands.*`band_axis`"):
        assert_same(read_cube(path), cube.transpose(1, 2, 0))
    with warnings.catch_warnings(action="error"):
        for function in (open_cube, map_cube):
            assert_same(function(path, band_axis=0).decoded(), cube.transpose(1, 2, 0))
            assert_same(function(path, band_axis=2).decoded(), cube)


@pytest.mark.filterwarnings("ignore:.*stored as RGB")
@pytest.mark.parametrize(
    "name, save", [("a.tif", tifffile.imwrite), ("a.npy", np.save), ("a.h5", save_hdf5), ("a.npz", np.savez)]
)
@pytest.mark.parametrize("shape", [(6, 7, 20), (3, 7, 20), (4, 7, 20), (6, 7, 3), (1, 7, 20)])
@pytest.mark.parametrize("band_axis", [0, 1, 2, -1])
def test_band_axis_says_where_the_bands_are(tmp_path, name, save, shape, band_axis):
    save(tmp_path / name, random_cube(shape))
    expected = np.moveaxis(random_cube(shape), band_axis, -1)
    assert_same(open_cube(tmp_path / name, band_axis=band_axis).decoded(), expected)
    assert describe_cube(tmp_path / name, band_axis=band_axis).shape == expected.shape


def test_band_axis_does_not_overrule_a_file(tmp_path):
    np.savez(path := tmp_path / "a.npz", cube=random_cube(), wavelengths=np.arange(400.0, 406))
    with pytest.raises(ValueError, match="Leave `band_axis` out"):
        open_cube(path, band_axis=0)
    assert_same(open_cube(path).decoded(), random_cube())
    with pytest.raises(ValueError, match="`band_axis` must be"):
        open_cube(path, band_axis=3)


@pytest.mark.parametrize("name", ["bil.img", "planar.tif", "planar_lzw.tif", "tiled.tif", "pages.tif", "stack.tif"])
def test_an_image_beyond_the_limit_is_mapped(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name, random_cube())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("nsktr_jax.data.disk.limits.MAX_ARRAY_BYTES", 400)
    monkeypatch.setattr("nsktr_jax.data.disk.cache._WORTH_A_FILE", 400)
    stored = map_cube(tmp_path / name).stored
    assert isinstance(stored, np.memmap)
    np.testing.assert_array_equal(stored, random_cube())


def test_a_folder_is_listed_once_for_all_its_headers(tmp_path, monkeypatch):
    for index in range(20):
        np.save(tmp_path / f"{index}.npy", random_cube())
        (tmp_path / f"{index}.hdr").write_text(HEADER)
    listings, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda folder: listings.append(folder) or listdir(folder))
    for index in range(20):
        with pytest.raises(FileNotFoundError, match="no data file"):
            read_cube(tmp_path / f"{index}.hdr")
    assert len(listings) == 1


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("paged", [False, True])
def test_tiff_thumbnails_overviews_and_masks_are_not_bands(tmp_path, metadata, paged):
    cube = random_cube((16, 16, 4))
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(np.zeros((3, 3, 3), "u1"), subfiletype=1, metadata=metadata)
        for page in cube.transpose(2, 0, 1) if paged else [cube]:
            writer.write(page, metadata=metadata, extratags=[(42113, "s", 0, "9999")])
            writer.write(page[::2, ::2], subfiletype=1, metadata=metadata)
        writer.write(np.ones((16, 16), bool), subfiletype=4, photometric="mask", metadata=metadata)
    found = open_cube(tmp_path / "a.tif")
    assert_same(found.stored, cube)
    assert found.no_data.ignore_value == 9999


@pytest.mark.parametrize("metadata", [None, {}])
def test_tiff_pages_stored_in_different_ways_keep_their_order(tmp_path, metadata):
    cube = random_cube()
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for band in range(6):
            writer.write(cube[..., band], compression="zlib" if band % 2 else None, metadata=metadata)
    assert_same(read_cube(tmp_path / "a.tif"), cube)


def test_tiff_with_two_images_or_two_band_axes(tmp_path):
    save_contiguous(tmp_path / "a.tif", random_cube((9, 8, 2)))
    save_contiguous(tmp_path / "a.tif", random_cube(), append=True)
    with pytest.raises(ValueError, match=r"variable.*0 \(9, 8, 2\), 1 \(5, 7, 6\)"):
        read_cube(tmp_path / "a.tif")
    assert_same(read_cube(tmp_path / "a.tif", "1"), random_cube())
    tifffile.imwrite(tmp_path / "b.tif", random_cube((2, 5, 6, 7)), imagej=True)
    with pytest.raises(ValueError, match="more than one could be the bands"):
        read_cube(tmp_path / "b.tif")


@pytest.mark.parametrize("name", ["a.mat", "a.h5", "a.npz"])
def test_several_arrays_ask_for_a_variable(tmp_path, name):
    path, arrays = tmp_path / name, {"leaf": random_cube(), "mask": random_cube((5, 7))}
    arrays["wavelengths"] = np.arange(400.0, 406)
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        scipy.io.savemat(path, arrays) if name == "a.mat" else np.savez(path, **arrays)
    for variable in (None, "stem"):
        with pytest.raises(ValueError, match=r"leaf \(5, 7, 6\), mask \(5, 7\)"):
            read_cube(path, variable)
    assert_same(read_cube(path, "mask"), arrays["mask"][..., None])
    assert open_cube(path, "leaf").wavelengths.tolist() == [400, 401, 402, 403, 404, 405]


def test_hdf5_fill_value_and_data_kept_elsewhere(tmp_path):
    (tmp_path / "raw").write_bytes(bytes(8))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("inside", data=random_cube()).attrs["_FillValue"] = [7]
        file.create_dataset("outside", (2, 4), "u1", external=[(tmp_path / "raw", 0, 8)])
    assert open_cube(tmp_path / "a.h5", "/inside").no_data.ignore_value == 7
    with pytest.raises(ValueError, match="in other files"):
        read_cube(tmp_path / "a.h5", "outside")


def test_nifti_scaling_is_applied(tmp_path):
    image = nibabel.Nifti1Image(random_cube((5, 7, 6, 1)), np.eye(4))
    image.header.set_slope_inter(0.5, 10)
    nibabel.save(image, tmp_path / "a.nii")
    np.testing.assert_array_equal(read_cube(tmp_path / "a.nii"), random_cube() * 0.5 + 10)


def write_liar(path):
    """Write a small file whose header claims about 100 MB."""
    shape = (3000, 3000, 6)
    if ".np" in path.name:
        stream = io.BytesIO()
        np.lib.format.write_array_header_1_0(stream, {"descr": "<u2", "fortran_order": False, "shape": shape})
        path.write_bytes(stream.getvalue())
        if path.suffix == ".npz":
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("a.npy", stream.getvalue())
    elif ".nii" in path.name:
        header = nibabel.Nifti1Image(random_cube(), np.eye(4)).header
        header.set_data_shape(shape)
        content = header.binaryblock + bytes(4) + np.random.default_rng(0).bytes(200_000)
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("a", shape, "u2", chunks=(2, 2, 2))[0, 0, 0] = 1
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"a": random_cube()})
        path.write_bytes(path.read_bytes().replace(struct.pack("=3i", 5, 7, 6), struct.pack("=3i", *shape)))
    else:
        save_contiguous(path, random_cube(), metadata=None, compression="lzw" if "lzw" in path.name else None)
        with tifffile.TiffFile(path, mode="r+b") as tiff:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                tiff.pages[0].tags[tag].overwrite(3000)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.h5", "a.mat", "a.tif", "lzw.tif"])
def test_a_lying_header_is_refused_before_allocating(tmp_path, name):
    write_liar(tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=name):
            read_cube(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_lying_nifti_header_is_refused(tmp_path, name):
    write_liar(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}.*108000000 bytes"):
        read_cube(tmp_path / name)


@pytest.mark.parametrize("options", [{}, {"rowsperstrip": 8, "compression": "zlib"}, {"tile": (16, 16)}])
@pytest.mark.parametrize("save", [save_stack, save_contiguous])
def test_rows_that_a_tiff_only_claims_are_not_made_up(tmp_path, save, options):
    save(path := tmp_path / "a.tif", random_cube((32, 16, 6)), metadata=None, **options)
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for page in tiff.pages:
            page.tags["ImageLength"].overwrite(33)
    path.write_bytes(path.read_bytes() + bytes(1000))
    with pytest.raises(ValueError, match="a.tif is damaged"):
        read_cube(path)


@pytest.mark.parametrize("compress", ["none", "lzw"])
@pytest.mark.parametrize("tiled", [False, True])
def test_a_tiff_may_leave_all_its_blocks_out(tmp_path, compress, tiled):
    options = {"dtype": "int16", "nodata": -1, "sparse_ok": True, "compress": compress, "tiled": tiled}
    rasterio.open(tmp_path / "a.tif", "w", "GTiff", 7, 5, 2, transform=rasterio.Affine.scale(2, -2), **options).close()
    assert_same(read_cube(tmp_path / "a.tif"), np.full((5, 7, 2), -1, "i2"))


def test_the_limit_on_size(tmp_path, monkeypatch):
    monkeypatch.setattr("nsktr_jax.data.disk.limits.MAX_ARRAY_BYTES", 400)
    for name, write in WRITERS.items():
        write(tmp_path / name, random_cube())
        with pytest.raises(ValueError, match="420 bytes. The limit .* is 400 bytes"):
            read_cube(tmp_path / name)


@pytest.mark.parametrize("name, save", [("a.npy", np.save), ("a.npz", np.savez)])
def test_pickles_are_refused(tmp_path, name, save):
    save(tmp_path / name, np.array([{}, {}]))
    with pytest.raises(ValueError, match="Python objects"):
        read_cube(tmp_path / name)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    save_nifti(tmp_path / "a.nii", random_cube())
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(ValueError, match=r"nsktr-jax\[nifti\]"):
        read_cube(tmp_path / "a.nii")


def test_no_format_library_is_loaded_until_needed():
    script = (
        "import sys, nsktr_jax.data.dataset\n"
        "print({'h5py', 'nibabel', 'openpyxl', 'spectral', 'tifffile', 'zarr'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_ids_lose_only_the_endings_of_formats():
    names = ["d/a.1.img.hdr", "a.1.NII.GZ", "a.1.ome.tif", "a.1"]
    assert {cube_id(name) for name in names} == {"a.1"}
