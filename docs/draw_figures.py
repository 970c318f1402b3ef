"""Follow the manual's pages, and keep their pictures: `python docs/draw_figures.py [PAGE...]`."""

import contextlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent / "tests"))

from helpers import TORCHRACE, run_examples  # noqa: E402

# For each page: the name of a picture in the manual, and the file that the page's examples write.
PICTURES = {
    "../README.md": {"forcing": "forcing.png"},
    "maps.md": {"maps": "plate/figures/maps.png"},
    "networks.md": {"drag": "drag.png"},
    "walk-throughs/race.md": {
        "race-convergence": "race/figures/convergence.png",
        "race-sizes": "race/figures/sizes.png",
    },
    "walk-throughs/network.md": {
        "network-drag": "drag-fit/figures/networks.png",
        "network-fit": "drag-fit/figures/fit.png",
    },
    "walk-throughs/ensemble.md": {
        "ensemble-marginals": "lake/figures/marginals.png",
        "ensemble-table_range": "lake/figures/table_range.png",
        "ensemble-skill": "lake/figures/skill.png",
    },
    "walk-throughs/map.md": {
        "map-estimates": "wall/figures/estimates.png",
        "map-fits": "wall/figures/fits.png",
    },
    "walk-throughs/queue.md": {"queue-fit": "here/figures/fit.png"},
}


def command_line(*arguments: str) -> None:
    subprocess.run([*TORCHRACE, *arguments], check=True)


if __name__ == "__main__":
    for page in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_examples((DOCS / page).read_text(encoding="utf-8"), command_line)
            for name, written in PICTURES[page].items():
                shutil.copy(written, DOCS / "figures" / f"{name}.png")
