"""The README's Python example in a new process, as a multiple of the time to import torch."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

REPEATS = 5


def seconds(code: str, folder: str) -> float:
    began, environment = time.perf_counter(), os.environ | {"TORCHRACE_CACHE": f"{folder}/cache"}
    subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - began


def ratios(example: str) -> tuple[float, float]:
    """With an empty cache, and again."""
    with tempfile.TemporaryDirectory() as folder:
        torch, cold, warm = (seconds(code, folder) for code in ("import torch", example, example))
    return cold / torch, warm / torch


if __name__ == "__main__":
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    cold, warm = map(
        statistics.median, zip(*(ratios(example) for _ in range(REPEATS)), strict=True)
    )
    print(f"{cold:.1f} times `import torch` with an empty cache, and {warm:.1f} times after that")
