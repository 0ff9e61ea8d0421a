"""NIfTI, stored with the axes as nibabel shows them and turned to RAS+."""

import gzip
import math
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.axes import Axis
from ...cube.record import Cube, Georeference, Orientation
from ...disk.limits import FileError, check_expansion, check_holds, check_limit, import_extra, placeholder

_LENGTH_UNITS = {1: "m", 2: "mm", 3: "um"}
_FOURTH_AXIS_UNITS = {8: "s", 16: "ms", 24: "us", 32: "Hz", 40: "ppm", 48: "rad/s"}
_SPACES = {1: "scanner", 2: "aligned", 3: "talairach", 4: "mni", 5: "template"}


def is_header(path: Path) -> bool:
    """Tell the binary header of a NIfTI or Analyze pair from an ENVI one, by its leading length."""
    with open(path, "rb") as file:
        start = file.read(4)
    return bool({int.from_bytes(start, "little"), int.from_bytes(start, "big")} & {348, 540})


def _unzipped_size(path: Path, expected: int) -> int:
    with open(path, "rb") as file:
        file.seek(-4, 2)
        if int.from_bytes(file.read(4), "little") == expected % 2**32:  # gzip ends with its size
            return expected
    size = 0
    with gzip.open(path) as stream, suppress(EOFError, zlib.error):
        while size < expected and (block := stream.read1(2**20)):
            size += len(block)
    return size


def scaled(cube: Cube) -> np.ndarray:
    """Return the stored values with the header's scaling, in the type that nibabel chooses."""
    from nibabel.volumeutils import apply_read_scaling

    return apply_read_scaling(cube.stored, cube.scale, cube.offset)


def _placed(path: Path, cube: Cube, header: Any) -> Cube:
    from nibabel.orientations import inv_ornt_aff, io_orientation

    shape, codes = cube.stored.shape, int(header["xyzt_units"])
    units = [*[_LENGTH_UNITS.get(codes & 7)] * 3, _FOURTH_AXIS_UNITS.get(codes & 56)][: len(shape)]
    sizes = header["pixdim"][1:].tolist()
    axes = [Axis(unit=unit, spacing=size if size > 0 else None) for unit, size in zip(units, sizes, strict=False)]
    space = int(header["sform_code"]) or int(header["qform_code"])
    if not space or len(shape) < 3:
        return replace(cube, stored_axes=tuple(axes))
    affine = header.get_best_affine()
    if not np.isfinite(affine).all():
        raise FileError(f"The orientation of {path} is not finite: see its sform and qform.")
    turns = io_orientation(affine)
    # A slice may have no thickness, and so no direction across it: that axis takes the place that is left.
    free = [axis for axis in range(3) if axis not in turns[:, 0]]
    turns[np.isnan(turns[:, 0])] = np.array([[axis, 1] for axis in free]).reshape(-1, 2)
    order = (*np.argsort(turns[:, 0]).tolist(), *range(3, len(shape)))
    orientation = Orientation(order, tuple(np.flatnonzero(turns[:, 1] < 0).tolist()))
    for axis, size in enumerate(np.linalg.norm(affine[:3, :3], axis=0).tolist()):  # an sform overrules pixdim
        axes[axis] = replace(axes[axis], spacing=size or None)
    transform = (affine @ inv_ornt_aff(turns, shape[:3]))[:3]
    return replace(
        cube,
        stored_axes=tuple(axes),
        orientation=orientation or Orientation(),
        georeference=Georeference(tuple(map(tuple, transform.tolist())), _SPACES.get(space)),
    )


def read(path: Path, load: bool, interpret: bool = True) -> Cube:
    nibabel = import_extra("nibabel", "nifti", path)
    image = nibabel.load(path, mmap=False)
    proxy, data = image.dataobj, Path(image.file_map["image"].filename)
    shape = tuple(map(int, proxy.shape))
    expected, size = int(proxy.offset) + math.prod(shape) * proxy.dtype.itemsize, data.stat().st_size
    zipped = data.suffix.lower() == ".gz"
    (check_expansion if zipped else check_holds)(data, expected, size)
    check_limit(data, shape, 8 if (proxy.slope, proxy.inter) != (1, 0) else proxy.dtype.itemsize)
    if zipped and load:
        check_holds(data, expected, _unzipped_size(data, expected))
    stored = proxy.get_unscaled() if load else placeholder(shape, proxy.dtype)
    while stored.ndim > 3 and stored.shape[-1] == 1:
        stored = stored[..., 0]
    cube = Cube(stored, np.asarray(proxy.slope)[()], np.asarray(proxy.inter)[()]).with_band_axis()
    # An Analyze header has no trustworthy orientation.
    return _placed(path, cube, image.header) if interpret and isinstance(image.header, nibabel.Nifti1Header) else cube
