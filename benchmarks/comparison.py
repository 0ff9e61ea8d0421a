"""The paper's Tables 2 and 3, by one `nsktr compare` of the tree species."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from harness import DATA, print_table

OPTIONS = ["--standardize", "--max-rank", "4", "--resample", "0.5,1", "--repeats", "10"]


def main() -> None:
    if not (data := DATA / "tree_species.npz").exists():
        print("The tree species are absent.")
        return
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "table.csv")
        command = [sys.executable, "-m", "nsktr_jax", "compare", data, *OPTIONS, "--out", out]
        subprocess.run(command, stdout=sys.stderr, check=True)
        table = pd.read_csv(out, dtype={"rank": str, "seconds": str}).fillna("")
    print(f"`nsktr compare tree_species.npz {' '.join(OPTIONS)}`:")

    def cells(row: pd.Series) -> tuple:
        difference = (
            f"{100 * row['difference']:.1f} ± {100 * row['standard_error']:.1f}" if row["difference"] else "best"
        )
        return row["resample"], row["method"], row["rank"], f"{100 * row['test']:.1f}", difference, row["seconds"]

    header = ["sampling rate", "method", "rank", "accuracy, %", "from the best", "seconds"]
    print_table(header, (cells(row) for _, row in table.iterrows()))


if __name__ == "__main__":
    main()
