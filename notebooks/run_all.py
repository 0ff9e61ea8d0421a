"""Execute every notebook from top to bottom. Needs the `notebooks` extra."""

import argparse
import os
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--quick", action="store_true", help="run at a reduced size")
    choice.add_argument("--save", action="store_true", help="keep the outputs in the notebooks")
    options = parser.parse_args()
    if options.quick:
        os.environ["NSKTR_QUICK"] = "1"
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        start, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, record_timing=False).execute()
        if options.save:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
