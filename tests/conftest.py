import importlib.util
import logging
import os
import signal
import sys

# Idle threads that spin would starve the tests that run beside them. Libraries read this on import.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import torch
from hypothesis import settings

pytest.register_assert_rewrite("helpers")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# A background job starts with SIGINT ignored, which the processes that tests start would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)
# So does SIGHUP under nohup. A handler that does nothing is not inherited.
if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)

SECONDS = {"exhaustive": 4 * 3600, "slow": 1200}  # the limit of other tests is in pyproject.toml


def pytest_collection_modifyitems(items):
    for item in items:
        if limits := [limit for name, limit in SECONDS.items() if item.get_closest_marker(name)]:
            item.add_marker(pytest.mark.timeout(max(limits)))


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHRACE_CACHE", os.fspath(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _logging_back_on():
    """The public problems' scripts turn warnings off for the whole process."""
    yield
    logging.disable(logging.NOTSET)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command line in this process; returns what it printed, given the exit status."""
    from torchrace.cli import main

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["torchrace", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = "".join(capsys.readouterr())
        assert (stop.value.code or 0) == status, printed
        return printed

    return run


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no GPU")
    if item.get_closest_marker("triton") and not importlib.util.find_spec("triton"):
        pytest.skip("Triton is not installed")
