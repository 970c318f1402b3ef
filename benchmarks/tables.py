"""Reading a column of a long table, beside pandas: `python benchmarks/tables.py`."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import in_new_process

from torchrace.datafiles import Selection, read


def seconds(path: Path, ours: bool) -> float:
    began = time.perf_counter()
    if ours:
        read(Selection(path, "flow"), (None,))
    else:
        pd.read_csv(path)
    return time.perf_counter() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for rows in (10, 300_000, 1_000_000, 3_000_000):
            flow = np.random.default_rng(0).normal(size=rows)
            pd.DataFrame({"site": "well", "flow": flow, "sd": 0.5}).to_csv(path)
            (ours, memory), (theirs, _) = (in_new_process(seconds, path, o) for o in (True, False))
            print(f"{rows:,} rows: {ours:.2f} s, {ours / theirs:.1f} of pandas', {memory:.2f} GB")
