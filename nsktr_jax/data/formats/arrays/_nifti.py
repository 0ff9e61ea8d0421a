"""NIfTI, stored with the axes as nibabel shows them and turned to RAS+."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.axes import Axis
from ...cube.record import Cube, Georeference, Orientation
from ...disk.limits import FileError, check_limit, import_extra, placeholder

_LENGTH_UNITS = {1: "m", 2: "mm", 3: "um"}
_FOURTH_AXIS_UNITS = {8: "s", 16: "ms", 24: "us", 32: "Hz", 40: "ppm", 48: "rad/s"}
_SPACES = {1: "scanner", 2: "aligned", 3: "talairach", 4: "mni", 5: "template"}


def is_header(path: Path) -> bool:
    """Tell the binary header of a NIfTI or Analyze pair from an ENVI one, by its leading length."""
    with open(path, "rb") as file:
        start = file.read(4)
    return bool({int.from_bytes(start, "little"), int.from_bytes(start, "big")} & {348, 540})


def scaled(cube: Cube) -> np.ndarray:
    """Return the stored values with the header's scaling, in the type that nibabel chooses."""
    from nibabel.volumeutils import apply_read_scaling

    return apply_read_scaling(cube.stored, cube.scale, cube.offset)


def read(path: Path, load: bool) -> Cube:
    nibabel = import_extra("nibabel", "nifti", path)
    image = nibabel.load(path, mmap=False)
    proxy = image.dataobj
    shape = tuple(map(int, proxy.shape))
    check_limit(path, shape, 8 if (proxy.slope, proxy.inter) != (1, 0) else proxy.dtype.itemsize)
    stored = proxy.get_unscaled() if load else placeholder(shape, proxy.dtype)
    while stored.ndim > 3 and stored.shape[-1] == 1:
        stored = stored[..., 0]
    cube = Cube(stored, np.asarray(proxy.slope)[()], np.asarray(proxy.inter)[()]).with_band_axis()
    if not isinstance(image.header, nibabel.Nifti1Header):  # an Analyze header has no trustworthy orientation
        return cube
    cube = replace(cube, stored_axes=_axes(image.header, cube.shape))
    space = int(image.header["sform_code"]) or int(image.header["qform_code"])
    return _placed(path, cube, image.affine, _SPACES.get(space)) if space and stored.ndim > 1 else cube


def _axes(header: Any, shape: tuple[int, ...]) -> tuple[Axis, ...]:
    codes = int(header["xyzt_units"])
    steps = [step if step > 0 else None for step in header["pixdim"][1:5].tolist()]
    axes = [Axis(unit=_LENGTH_UNITS.get(codes & 7), spacing=step) for step in steps[:3]]
    if len(shape) > 3 and steps[3]:
        unit = _FOURTH_AXIS_UNITS.get(codes & 56)
        times = float(header["toffset"]) + steps[3] * np.arange(shape[3])
        axes.append(Axis(None, tuple(times.tolist()) if unit else None, unit, spacing=steps[3]))
    return tuple(axes[: len(shape)])


def _placed(path: Path, cube: Cube, affine: np.ndarray, space: str | None) -> Cube:
    from nibabel.orientations import inv_ornt_aff, io_orientation

    if not np.isfinite(affine).all():
        raise FileError(f"The orientation of {path} is not finite: see its sform and qform.")
    turns = io_orientation(affine)
    # A slice may have no thickness, and so no direction across it: that axis takes the place that is left.
    free = [axis for axis in range(3) if axis not in turns[:, 0]]
    turns[np.isnan(turns[:, 0])] = np.array([[axis, 1] for axis in free]).reshape(-1, 2)
    order = (*np.argsort(turns[:, 0]).tolist(), *range(3, len(cube.shape)))
    orientation = Orientation(order, tuple(np.flatnonzero(turns[:, 1] < 0).tolist()))
    transform = (affine @ inv_ornt_aff(turns, cube.shape[:3]))[:3]
    axes = list(cube.stored_axes)
    for axis, (world, direction) in enumerate(turns.astype(int)):
        axes[axis] = replace(axes[axis], spacing=float(np.linalg.norm(affine[:3, axis])) or None)  # overrules pixdim
        if space not in (None, "scanner"):  # where a subject lay in the scanner says nothing of their anatomy
            positions = transform[world, 3] + transform[world, world] * np.arange(cube.shape[axis])
            axes[axis] = replace(axes[axis], coordinates=tuple(positions[::direction].tolist()))
    place = Georeference(tuple(map(tuple, transform.tolist())), space)
    return replace(cube, stored_axes=tuple(axes), orientation=orientation or Orientation(), georeference=place)
