import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
from click.testing import CliRunner
from shapely.geometry import box, mapping
from tensorly import datasets

import nsktr_jax as nk
from nsktr_jax.cli import main
from problems import write_envi

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page, start):
    return [line for example in examples(page, "sh") for line in example.splitlines() if line.startswith(start)]


def write_field(scene, yields):
    """Plots of four pixels a side, in a row. A pixel is a thousandth of a degree."""
    with rasterio.open(
        "field.tif",
        "w",
        "GTiff",
        *scene.shape[1::-1],
        scene.shape[2],
        "EPSG:4326",
        rasterio.Affine(1e-3, 0, 9, 0, -1e-3, 50),
        "uint16",
    ) as file:
        file.write(np.moveaxis(scene, 2, 0))
    features = [
        {
            "type": "Feature",
            "geometry": mapping(box(9 + 4e-3 * plot, 49.996, 9.004 + 4e-3 * plot, 50)),
            "properties": {"yield": y},
        }
        for plot, y in enumerate(yields)
    ]
    Path("plots.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))


@pytest.fixture
def user_files(tmp_path, monkeypatch, small_pines):
    """A working folder with a small version of every file that the manual names."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    rng, nm, scene = np.random.default_rng(0), np.arange(400, 700, 25), datasets.load_indian_pines()
    cube, truth = scene.tensor.astype("u2"), scene.ticks[0].astype("u1")
    for name in ("pines", "images", "landscapes", "leaves"):
        Path(name).mkdir()
    write_envi(Path("scene"), cube, 400 + 100 * np.arange(cube.shape[2]))
    tifffile.imwrite("pines/scene.tif", cube, planarconfig="contig", photometric="minisblack")
    for name in ("truth.tif", "pines/truth.tif"):
        tifffile.imwrite(name, truth)
    amounts, ids = rng.uniform(1, 2, 40), [f"leaf{index}" for index in range(40)]
    cubes = (1000 + 500 * amounts[:, None, None, None] * np.hanning(12) + rng.normal(0, 9, (40, 4, 4, 12))).astype("u2")
    for name, leaf in zip(ids, cubes, strict=True):
        (capture := Path("export", name, "capture")).mkdir(parents=True)
        for stem, values in {name: leaf, f"WHITEREF_{name}": 0 * leaf + 3000, f"DARKREF_{name}": 0 * leaf + 90}.items():
            write_envi(capture / stem, values, nm)
        write_envi(Path("images", name), leaf, nm)
        margins = [*rng.integers(0, 3, (2, 2)), (0, 0)]
        write_envi(
            Path("leaves", name), np.pad(leaf * np.where(nm > 600, 2, 1).astype("u2"), margins, constant_values=500), nm
        )
        pd.DataFrame(leaf[0].T, nm, [260, 280, 300, 320]).to_csv(f"landscapes/{name}.csv")
    write_field(np.hstack(cubes), amounts)
    table = pd.DataFrame({"id": ids} | dict.fromkeys(["Fertilizer", "GrainWeight", "water", "ash"], amounts))
    for name in ("train.csv", "leaves.csv", "samples.csv"):
        table.to_csv(name, index=False)
    pd.DataFrame(cubes[:, 0, 0], columns=nm).assign(id=ids, protein=amounts).to_csv("spectra.csv", index=False)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name)
def test_the_python_examples_run(page, user_files, capsys):
    """A page's examples build on each other, but each of the README's stands alone."""
    for script in examples(page, "python") if page == README else ["\n".join(examples(page, "python"))]:
        exec(script, {})
        printed = capsys.readouterr().out
        assert re.search(r"\d", printed) and "nan" not in printed


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page, "nsktr ")], ids=lambda page: page.name)
def test_the_commands_run(page, user_files):
    for line in commands(page, "nsktr "):
        words = shlex.split(line)[1:]
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == 0, f"{line}\n{result.output}"
        assert Path(words[words.index("--out") + 1]).stat().st_size if "--out" in words else result.stdout


@pytest.mark.slow
def test_the_readme_sets_up_a_fresh_copy(tmp_path):
    """The first command builds and installs a wheel. The second would come back here, so it runs one file only."""
    ignored = shutil.ignore_patterns(".*", "__pycache__", "results", "*.ipynb")
    copy = shutil.copytree(ROOT, tmp_path / "copy", ignore=ignored)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    environment |= {
        "PYTEST_ADDOPTS": "-n0 tests/test_layers.py",
        "XDG_CACHE_HOME": str(tmp_path),
        "PIP_COMPILE": "no",
    }
    for line, expected in zip(commands(README, "python3 "), ("accuracy", "passed"), strict=True):
        done = subprocess.run(line, shell=True, cwd=copy, env=environment, capture_output=True, text=True)
        assert done.returncode == 0 and expected in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_escapes_those_tests(page):
    assert set(re.findall(r"^```(.*)", page.read_text(encoding="utf-8"), re.MULTILINE)[::2]) <= {"python", "sh"}
    assert commands(page, "") == commands(page, ("nsktr ", "python3 ") if page == README else "nsktr ")


# For each row of the README's headline table, where the benchmarks state its figures, in the row's own order.
# A # stands for a figure that the README quotes, and … for any text within the line.
HEADLINE_SOURCES = [
    [
        "Our error is **#** times the best linear peer's, and **#** times the best peer's",
        "The median fit takes # s warm, # s at first",
    ],
    ["With `nonlinear=True` it is **#** times the latter, in # times the time"],
    ["| wheat_protein | #, # s |", "| wheat_protein … | N-PLS # |"],
    ["| our error / that of the paper's best method | … | # |\n"],
    [
        "| `KruskalRegressor(2, nonneg=True)` | … | # |\n",
        "| `KruskalRegressor(2, nonneg=True)` | # | # |",
        "| TensorLy's `CPRegressor(2)` | … | # |\n",
        "| TensorLy's `CPRegressor(2)` | # |",
    ],
]
FIGURE = r"\d+(?:\.\d+)?"


def measured(source):
    pattern = re.escape(source).replace(r"\#", f"({FIGURE})").replace("…", ".*")
    [match] = re.finditer(pattern, (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8"))
    return match.groups()


def test_the_headline_figures_are_those_of_the_benchmarks():
    headlines = README.read_text(encoding="utf-8").split("## Headline figures")[1].split("\n## ")[0]
    rows = [line for line in headlines.splitlines() if line.startswith("| ")][1:]
    for row, sources in zip(rows, HEADLINE_SOURCES, strict=True):
        result = row.split("|")[3]
        assert re.findall(FIGURE, result) == [figure for source in sources for figure in measured(source)]


@pytest.mark.slow
def test_a_quick_benchmark_fills_its_place_in_the_page(tmp_path):
    for folder in ("benchmarks", "docs"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("data", "results"))
    subprocess.run([sys.executable, tmp_path / "benchmarks/run.py", "--quick", "monte_carlo"], check=True)
    page = (tmp_path / "benchmarks/results/benchmarks.md").read_text(encoding="utf-8")
    assert "runs 8 fits of 250" in page and "Not in this run" in page
    assert (tmp_path / "docs/benchmarks.md").read_bytes() == (ROOT / "docs/benchmarks.md").read_bytes()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_method_names_files_and_functions_that_exist():
    text, package = (ROOT / "docs/method.md").read_text(encoding="utf-8"), ROOT / "nsktr_jax"
    paths = re.findall(r"`((?:tensor|solve|tune|experiments)/[\w/.]*)`", text)
    assert len(paths) > 20 and [path for path in paths if not (package / path).exists()] == []
    for name, path in re.findall(r"`(\w+)` in `([\w/]+\.py)`", text):
        assert re.search(rf"^(def|class) {name}\b", (package / path).read_text(encoding="utf-8"), re.MULTILINE), name


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: nsktr_jax\.(\w+)$", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted([*nk.__all__, "plots"])
