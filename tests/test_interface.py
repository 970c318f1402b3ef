"""The Python interface, as a PyTorch user meets it."""

import inspect
import pydoc
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, X, Y, assert_finds_the_line, line, python, race, write

import torchrace
from torchrace import tables
from torchrace.tables import Calibrate, Data, Dynamics, Method, Parameter, Prior

DATA, WIDE = Data(observations=Y, noise_sd=0.05), Parameter(mean=0, sd=3)
NAMED = Prior(parameters={"a": WIDE, "b": WIDE})


class Line(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b = torch.nn.Parameter(torch.zeros(())), torch.nn.Parameter(torch.zeros(()))

    def forward(self, state=None):
        return self.a + self.b * torch.from_numpy(X).float() - (0 if state is None else state)


@pytest.fixture
def nothing_is_written(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHRACE_CACHE", str(tmp_path / "cache"))
    yield
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("nothing_is_written")
def test_a_bare_function_and_typed_tables():
    method = Calibrate(method=Method(name="etki", ensemble_size=np.int64(30)))
    result = torchrace.calibrate(model=line, prior=NAMED, data=DATA, calibrate=method, out=False)
    assert_finds_the_line(result)
    assert (result.folder, result.module, len(result.ensemble["a"])) == (None, None, 30)


@pytest.mark.usefixtures("nothing_is_written")
@pytest.mark.parametrize("dynamics", [False, True])
def test_a_module_comes_back_as_a_fitted_copy(dynamics):
    module = Line()
    schedule = {"dt": 0.1, "spinup": 15, "window": 1, "statistics": "mean"}
    model = Dynamics(tendency=module, size=20, **schedule) if dynamics else module
    result = torchrace.calibrate(model=model, prior=Prior(sd=3), data=DATA, out=False)
    assert (type(result.module), module.b.item()) == (Line, 0)
    assert result.module.b.item() == pytest.approx(2, abs=0.1)


def test_a_race_in_memory_equals_one_on_disk():
    held = race(out=False)
    assert [path.name for path in Path().iterdir()] == ["small.toml"]
    assert repr(held.scores) == repr(race().scores)
    assert "convergence" in held.plot()
    assert "wins" in str(held) or "tie" in str(held)


@pytest.mark.parametrize("out", [False, "job"])
def test_ask_and_tell_is_a_loop_over_tensors(out):
    module = Line()
    simulate = torch.vmap(lambda named: torch.func.functional_call(module, named, ()))
    campaign = torchrace.Campaign.start(model=module, prior=Prior(sd=3), data=DATA, out=out)
    while batch := campaign.ask():
        assert batch.tensors["a"].dtype == torch.float32
        campaign.tell(batch, simulate(batch.tensors))
        assert campaign.result().total_runs > 0
    result = campaign.result()
    assert result.posterior.reliable
    assert result.module.b.item() == pytest.approx(2, abs=0.1)
    assert bool(list(Path().iterdir())) == bool(out)


def test_a_result_shows_itself_in_a_notebook_and_names_its_tensorboard_run():
    prior = Prior(parameters={"<a>": WIDE, "b": WIDE})
    result = torchrace.calibrate(model=line, prior=prior, data=DATA, report={"figures": False})
    assert "<td>&lt;a&gt;</td>" in result._repr_html_()
    assert result.plot()["fit"]._repr_png_().startswith(b"\x89PNG")
    assert [path.name for path in result.folder.glob("tensorboard/*")] == ["line-fit"]


def test_a_bad_table_names_its_key_and_the_cause():
    with pytest.raises(torchrace.InputError, match="Data: unknown key 'noise_std'; did you mean"):
        Data(noise_std=1)
    with pytest.raises(torchrace.InputError, match="Calibrate: budget: expected greater"):
        Calibrate(budget=0)


def test_everything_public_is_listed_and_documented():
    shown = pydoc.render_doc(torchrace, renderer=pydoc.plaintext)
    assert set(torchrace.__all__) <= set(dir(torchrace))
    for name in set(torchrace.__all__) - {"tables"}:
        assert inspect.getdoc(getattr(torchrace, name)).splitlines()[0] in shown
    for name in inspect.signature(torchrace.calibrate).parameters:
        assert name in torchrace.calibrate.__doc__
    for table in (getattr(tables, name) for name in tables.__all__):
        assert all(field.description in table.__doc__ for field in table.model_fields.values())


def test_listing_the_interface_imports_no_torch():
    code = "import sys, torchrace.cli; dir(torchrace); print('torch' in sys.modules)"
    assert python(code).strip() == "False"


@pytest.mark.slow
def test_mypy_catches_a_misspelt_key(monkeypatch):
    pytest.importorskip("mypy")
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    write("use.py", "from torchrace.tables import Data\nData(noise_sd=1)\nData(noise_std=1)\n")
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "use.py"]
    printed = subprocess.run(command, capture_output=True, text=True).stdout
    assert 'use.py:3: error: Unexpected keyword argument "noise_std"' in printed
    assert "use.py:2" not in printed
