"""The docs' examples run, their links lead somewhere, and every recipe key is explained."""

import re
import runpy
from pathlib import Path

import pytest
from helpers import ROOT, examples, run_examples

from torchrace import tables

DOCS = ROOT / "docs"
PATHS = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = {path.relative_to(ROOT).as_posix(): path for path in PATHS}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
PICTURES = runpy.run_path(str(DOCS / "draw_figures.py"))["PICTURES"]
STORIES = [name for name in PICTURES if name not in ("networks.md", "maps.md")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p.name for p in PATHS if p.parent == DOCS and examples(p.read_text("utf-8"))]
)
def test_the_examples_run(page, cli):
    run_examples(TEXTS[f"docs/{page}"], cli)


@pytest.mark.slow
@pytest.mark.parametrize("page", STORIES)
def test_the_walk_throughs_run_and_draw_their_pictures(page, cli):
    run_examples((DOCS / page).read_text(encoding="utf-8"), cli)
    assert all(Path(written).stat().st_size for written in PICTURES[page].values())
    warned = [path.parent.name for path in Path().glob("*/warnings.txt") if path.read_text()]
    # The wall has a window and a glitch, on purpose.
    assert sorted(warned) == (["pixels", "wall"] if page.endswith("map.md") else [])


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_recipe_key_is_in_the_docs():
    code = " ".join(re.findall(r"`+([^`]+)`+", "".join(TEXTS.values())))
    assert not {key for name in tables.__all__ for key in getattr(tables, name).model_fields} - set(
        re.findall(r"\w+", code)
    )
