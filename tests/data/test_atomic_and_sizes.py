import sys
from pathlib import Path

import pytest

from nsktr_jax.data.disk.atomic import atomic_write
from nsktr_jax.data.disk.sizes import format_bytes, parse_bytes


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    (path := tmp_path / "model").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_permissions_and_links_are_as_after_a_plain_write(tmp_path):
    for name in ("plain", "private"):
        (tmp_path / name).write_bytes(b"old")
    (tmp_path / "private").chmod(0o600)
    (tmp_path / "link").symlink_to("private")
    for name in ("fresh", "link"):
        with atomic_write(tmp_path / name) as file:
            file.write(b"new")
    assert (tmp_path / "fresh").stat().st_mode == (tmp_path / "plain").stat().st_mode
    assert (tmp_path / "private").stat().st_mode & 0o777 == 0o600
    assert (tmp_path / "private").read_bytes() == b"new"


@pytest.mark.skipif(sys.platform == "win32", reason="needs Unix permissions")
def test_no_one_else_can_read_a_draft_and_a_private_file_stays_so(tmp_path):
    for name, private in (("shared", False), ("secret", True)):
        with atomic_write(tmp_path / name, private=private) as file:
            assert Path(file.name).parent.stat().st_mode & 0o777 == 0o700
    assert (tmp_path / "secret").stat().st_mode & 0o777 == 0o600


def test_a_file_that_cannot_be_replaced_is_named(tmp_path):
    with pytest.raises(OSError) as caught, atomic_write(tmp_path / "model"):
        (tmp_path / "model").mkdir()
    assert caught.value.filename == str(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(OSError, match="nowhere does not exist"), atomic_write(tmp_path / "nowhere" / "a"):
        pass


def test_sizes():
    sizes = ["1GB", "512 MiB", "1.1k", " 20 ", 7, 2e9]
    assert list(map(parse_bytes, sizes)) == [10**9, 2**29, 1100, 20, 7, 2 * 10**9]
    counts = [0, 999, 1_920, 999_999, 1_250_000_000]
    assert list(map(format_bytes, counts)) == ["0 bytes", "999 bytes", "1.92 KB", "1 MB", "1.25 GB"]


@pytest.mark.parametrize("size", ["", "GB", "-1GB", "0", "1,5GB", "1 parsec", 0, True, float("nan"), None])
def test_what_is_not_a_size(size):
    with pytest.raises(ValueError, match="not a size"):
        parse_bytes(size)
