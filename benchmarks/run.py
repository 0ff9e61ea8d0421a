"""Run the benchmarks on whatever device JAX finds, and write their tables into docs/benchmarks.md."""

import argparse
import os
import platform
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

from packages import extracted_package

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs/benchmarks.md"
# In the page, a part's output stands between `<!-- script part -->` and `<!-- end -->`.
SLOT = re.compile(r"<!-- (?!end)([\w ]+) -->\n(.*?)<!-- end -->", re.DOTALL)
QUICK = (
    "machine",
    "real_data real_tasks",
    "table1",
    "speed tuned",
    "speed sweeps",
    "speed monte_carlo",
)


def machine() -> str:
    # This process must not take a GPU's memory from the benchmarks.
    device = subprocess.check_output(
        [sys.executable, "-c", "import jax; print(jax.devices()[0].device_kind)"], text=True
    )
    return (
        f"Device: {device.strip()}, on {platform.system()} {platform.machine()} with {os.cpu_count()} cores. "
        f"JAX {version('jax')}, TensorLy {version('tensorly')}."
    )


def output_of(part: str, environment: dict[str, str]) -> str | None:
    if part == "machine":
        return machine()
    script, *arguments = part.split()
    done = subprocess.run(
        [sys.executable, HERE / f"{script}.py", *arguments], env=environment, stdout=subprocess.PIPE, encoding="utf-8"
    )
    return None if done.returncode else done.stdout.strip()


def filled(page: str, part: str, text: str) -> str:
    return SLOT.sub(lambda slot: f"<!-- {part} -->\n\n{text}\n\n<!-- end -->" if slot[1] == part else slot[0], page)


def main() -> int:
    page = PAGE.read_text(encoding="utf-8")
    parts = {slot[1].split()[-1]: slot[1] for slot in SLOT.finditer(page)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a small version, written to benchmarks/results")
    parser.add_argument("--data", type=Path, default=HERE / "data", help="where convert.py wrote the public data")
    parser.add_argument("--release", metavar="COMMIT", help="measure that package, into benchmarks/results")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {unknown.pop()}")
    target = HERE / "results/benchmarks.md" if options.quick or options.release else PAGE
    target.parent.mkdir(exist_ok=True)
    environment = os.environ | {"NSKTR_DATA": str(options.data.resolve()), "NSKTR_OUT": str(target.parent)}
    environment |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONIOENCODING": "utf-8"}
    if options.quick:
        environment["NSKTR_QUICK"] = "1"
    if options.release:
        folder = extracted_package(options.release)
        environment["PYTHONPATH"] = folder.name
    if target != PAGE:
        target.write_text(SLOT.sub(r"<!-- \1 -->\n\nNot in this run.\n\n<!-- end -->", page), encoding="utf-8")
    failed = []
    for part in [parts[name] for name in options.parts] or (QUICK if options.quick else parts.values()):
        print(f"## {part}", flush=True)
        start, text = time.perf_counter(), output_of(part, environment)
        if text is None:
            failed.append(part)
            text = "This benchmark failed."
        target.write_text(filled(target.read_text(encoding="utf-8"), part, text), encoding="utf-8")
        print(f"{text}\n({time.perf_counter() - start:.0f} s)\n", flush=True)
    print(f"Wrote {target}." + (f" Failed: {', '.join(failed)}." if failed else ""))
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
