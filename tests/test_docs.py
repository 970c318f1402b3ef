"""The docs' examples run, their links lead somewhere, and every recipe key is explained."""

import re
from pathlib import Path

import pytest
from helpers import ROOT, examples, run_examples

from torchrace import tables

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}


@pytest.mark.parametrize("page", [p for p in PAGES if p != "README.md" and examples(TEXTS[p])])
def test_the_examples_run(page, cli):
    run_examples(TEXTS[page], cli)


@pytest.mark.slow
def test_the_readmes_fit_runs(cli):
    run_examples(TEXTS["README.md"].partition("```sh")[0], cli)
    assert Path("forcing.png").stat().st_size


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        target = PAGES[page].parent / (file or page)
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", TEXTS[target.name], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_recipe_key_is_in_the_docs():
    code = " ".join(re.findall(r"`+([^`]+)`+", "".join(TEXTS.values())))
    assert not {key for name in tables.__all__ for key in getattr(tables, name).model_fields} - set(
        re.findall(r"\w+", code)
    )
