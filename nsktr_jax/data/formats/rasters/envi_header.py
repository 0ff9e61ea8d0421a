"""The text of an ENVI header."""

import html
import math
import tempfile
import warnings
from pathlib import Path

import numpy as np

from ...disk.limits import FileError

_MAX_HEADER_BYTES = 10**7


def header_text(path: Path) -> str:
    from charset_normalizer import from_bytes

    if path.stat().st_size > _MAX_HEADER_BYTES:
        raise FileError(f"{path} is too large for an ENVI header: the limit is {_MAX_HEADER_BYTES} bytes.")
    return str(from_bytes(path.read_bytes(), cp_isolation=["utf_8", "utf_16", "cp1252"], threshold=1).best() or "")


def is_envi(path: Path) -> bool:
    """Other programs write .hdr files too."""
    return header_text(path).lstrip().startswith("ENVI")


class Header(dict[str, str]):
    """The fields that are not blank, by their names in lower case. A list is one text, with commas."""

    def __init__(self, path: Path) -> None:
        from spectral.io import envi

        self.path = path
        text = header_text(path).lstrip()
        if not text.startswith("ENVI"):
            raise FileError(f"{path} is not an ENVI header: it does not start with 'ENVI'.")
        # spectral takes only a path, and decodes it in the locale's encoding.
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Parameters with non-lowercase names")
            plain = Path(folder, "plain.hdr")
            plain.write_bytes(text.encode("ascii", "xmlcharrefreplace"))
            fields = envi.read_envi_header(plain)
        for key, value in fields.items():
            entry = value if isinstance(value, str) else ",".join(value)
            if entry:
                self[" ".join(key.lower().split())] = html.unescape(entry)

    def whole_number(self, key: str, default: int | None = None) -> int:
        text = self.get(key, str(default))
        if not text.isdecimal():
            found = f"{text!r}, not a whole number" if key in self else "missing"
            raise FileError(f"In {self.path}, '{key}' is {found}.")
        return int(text)

    def numbers(self, key: str) -> list[float]:
        try:
            return [float(entry) for entry in self.get(key, "").replace(",", " ").split()]
        except ValueError as error:
            raise FileError(f"In {self.path}, '{key}' is not numeric: {error}.") from None

    def names(self, key: str) -> tuple[str, ...]:
        return tuple(name.strip() for name in self[key].rstrip(",").split(",")) if key in self else ()

    @property
    def shape(self) -> list[int]:
        return [self.whole_number(key) for key in ("lines", "samples", "bands")]

    @property
    def dtype(self) -> np.dtype:
        from spectral.io.envi import envi_to_dtype

        code = str(self.whole_number("data type"))
        if code not in envi_to_dtype:
            raise FileError(f"In {self.path}, 'data type' is {code}, not one of {', '.join(envi_to_dtype)}.")
        return np.dtype(envi_to_dtype[code])

    @property
    def data_size(self) -> int:
        return self.whole_number("header offset", 0) + math.prod(self.shape) * self.dtype.itemsize

    @property
    def is_library(self) -> bool:
        return "spectral library" in self.get("file type", "").lower() and self.shape[2] == 1
