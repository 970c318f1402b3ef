"""The public problems with many cases, among them nlme's answer on real patients."""

import runpy

import pytest
from helpers import ROOT

MANY = ROOT.parent / "shared" / "problems" / "many.py"


# The goal of `curves` is a time, which a benchmark shows.
@pytest.mark.slow
@pytest.mark.skipif(not MANY.is_file(), reason="no public problems")
@pytest.mark.parametrize("name", ["spoiled", "experiments", "theophylline", "sparse_patients"])
def test_the_public_problems_meet_their_goals(name):
    figures, met = runpy.run_path(str(MANY))[name]()
    assert met, figures
