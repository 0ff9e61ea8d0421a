import ast
import subprocess
import sys
from pathlib import Path

import pytest

import nsktr_jax as nk
from nsktr_jax import plots

PACKAGE = Path(nk.__file__).parent
ALLOWED = {
    "tensor": set(),
    "solve": {"tensor"},
    "tune": {"tensor", "solve"},
    "experiments": {"tensor", "solve", "tune", "data"},
    "data": set(),
    "estimators": {"tensor", "solve", "tune", "experiments", "data"},
    "evaluation": {"tensor", "solve", "tune", "data", "estimators"},
    "plots": {"tensor", "data", "estimators", "evaluation"},
    "report": {"tensor", "solve", "data", "estimators", "evaluation", "plots"},
}


def imports(path):
    """The absolute name of everything that a file imports."""
    package = ["nsktr_jax", *path.relative_to(PACKAGE).parent.parts]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            yield from ([*base, *(node.module.split(".") if node.module else []), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", ALLOWED)
def test_a_layer_imports_only_those_above_it(layer):
    names = [name for path in (PACKAGE / layer).rglob("*.py") for name in imports(path)]
    assert names
    assert {name[1] if len(name) > 1 else "" for name in names if name[0] == "nsktr_jax"} <= ALLOWED[layer] | {layer}
    assert not {name[0] for name in names} & ({"tensorly", "cvxpy"} | ({"jax"} if layer == "data" else set()))


def test_every_folder_has_its_place_among_the_layers():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*ALLOWED, "cli"}


# The rooms of `tune/`. Each imports only from those before it.
ROOMS = [
    *("folds", "scores", "task", "bic", "table", "finish", "derivatives", "sharing"),
    *("sketch", "tuning_set", "priors", "families", "plan", "search", "kernels", "arguments", "result", "fit_cv"),
]
DATA_ROOMS = [
    "disk",
    "cube",
    "tables",
    "formats",
    "prepare",
    "camera",
    "samples",
    "scene",
    "dataset",
    "sources",
    "reading",
]


@pytest.mark.parametrize("layer, order", [("tune", ROOMS), ("data", DATA_ROOMS)])
def test_a_room_imports_only_those_before_it(layer, order):
    paths = [path for path in (PACKAGE / layer).rglob("*.py") if path.name != "__init__.py"]
    rooms = {path: Path(path.relative_to(PACKAGE / layer).parts[0]).stem for path in paths}
    assert set(rooms.values()) == set(order)
    for path, room in rooms.items():
        imported = {name[2] for name in imports(path) if name[:2] == ["nsktr_jax", layer]}
        assert imported <= set(order[: order.index(room) + 1]), path


def test_no_room_reaches_into_the_private_modules_of_another():
    for path in PACKAGE.rglob("*.py"):
        room = ["nsktr_jax", *path.relative_to(PACKAGE).parent.parts]
        for name in (name for name in imports(path) if name[:2] == ["nsktr_jax", "data"]):
            assert name[:3] == room[:3] or not any(part.startswith("_") for part in name), path


def test_importing_loads_no_plotting_or_file_library():
    script = "import sys, nsktr_jax; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "jax" in loaded
    assert not loaded & {
        "matplotlib",
        "tifffile",
        "rasterio",
        "pyogrio",
        "h5py",
        "spectral",
        "nibabel",
        "openpyxl",
        "zarr",
        "scipy.io",
    }


def test_every_public_name_has_a_docstring():
    public = [getattr(nk, name) for name in nk.__all__] + [getattr(plots, name) for name in plots.__all__]
    assert all(len(member.__doc__ or "") > 40 for member in public)
