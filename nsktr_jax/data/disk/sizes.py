"""Numbers of bytes, as people type and read them."""

import re
from fractions import Fraction
from numbers import Real

DEFAULT_MEMORY = 10**9
_PREFIXES = "kmgt"
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


def parse_bytes(size: str | int | float) -> int:
    """Return the bytes in a size such as ``"1GB"`` (10⁹), ``"512 MiB"`` (512 × 2²⁰) or ``4096``."""
    count = 0
    if isinstance(size, str):
        if match := _SIZE.fullmatch(size.strip()):
            number, prefix, binary = match.groups()
            power = _PREFIXES.index(prefix.lower()) + 1 if prefix else 0
            count = int(Fraction(number) * (1024 if binary else 1000) ** power)
    elif isinstance(size, Real) and not isinstance(size, bool) and abs(size) < float("inf"):
        count = int(size)
    if count < 1:
        raise ValueError(f"{size!r} is not a size. Give a positive number of bytes, such as 1GB or 512MiB.")
    return count


def format_bytes(count: int) -> str:
    """Return `count` bytes to three figures in decimal units, such as ``"1.25 GB"``."""
    value = float(count)
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if value < 999.5:
            return f"{value:.3g} {unit}"
        value /= 1000
    return f"{value:.3g} PB"
