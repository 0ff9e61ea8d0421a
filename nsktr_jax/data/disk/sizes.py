"""Numbers of bytes, as people type and read them."""

import math
import re
from numbers import Real

from humanfriendly import format_size, parse_size

DEFAULT_MEMORY = 10**9
# humanfriendly takes any word for a unit by its first letter.
_SIZE = re.compile(r"\s*\d*\.?\d+\s*([kmgt](i?b)?|b)?\s*", re.IGNORECASE)


def format_bytes(count: float) -> str:
    # humanfriendly picks the unit before it rounds to two decimals, which would give "1000 KB".
    return format_size(int(float(f"{count:.5g}")))


def parse_bytes(size: str | int | float) -> int:
    """Return the bytes in a size such as ``"1GB"`` (10⁹), ``"512 MiB"`` (512 × 2²⁰) or ``4096``."""
    count = parse_size("0" + size.strip()) if isinstance(size, str) and _SIZE.fullmatch(size) else size
    if isinstance(count, bool) or not isinstance(count, Real) or not 1 <= float(count) < math.inf:
        raise ValueError(f"{size!r} is not a size. Give a positive number of bytes, such as 1GB or 512MiB.")
    return int(float(count))
