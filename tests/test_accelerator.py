import os
import subprocess
import sys

import accelerator
import numpy as np
import pytest

ABSENT = "rasterio", "spectral", "tifffile", "h5py", "openpyxl", "tensorly", "cvxpy", "matplotlib"
NOT_INSTALLED = """
from importlib.metadata import Distribution

installed = Distribution.from_name
Distribution.from_name = lambda name: installed("no-such-package" if "nsktr" in name else name)
"""


@pytest.mark.slow
def test_the_benchmark_runs_from_a_plain_checkout_with_no_file_library_or_peer(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NOT_INSTALLED)
    for name in ABSENT:
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError('No module named {name}')")
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONIOENCODING": "utf-8"}
    command = [sys.executable, accelerator.__file__, "--quick"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.startswith("Device: ") and done.stdout.count("agrees") == 3


@pytest.mark.parametrize("name", accelerator.TOLERANCES)
@pytest.mark.parametrize("wrong", [1.1, np.nan])
def test_one_wrong_result_fails_the_check(name, wrong):
    wanted = dict.fromkeys(accelerator.TOLERANCES, np.ones(3))
    assert accelerator.agree(wanted, wanted)
    assert not accelerator.agree(wanted | {name: np.full(3, wrong)}, wanted)
