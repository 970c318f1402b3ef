"""Programs with their own files, and Python models that misbehave."""

import os
import shutil
import sys
import time
from pathlib import Path

import pytest
from helpers import QUIET, assert_finds_the_line, fit, line, rows, write
from hypothesis import given
from hypothesis import strategies as st

import torchrace
from torchrace import InputError, RunError
from torchrace.models.templates import Template

RECIPE = """
[model]
kind = "command"
{model}

[prior.parameters]
a = {{ lower = 0, upper = 5 }}

[data]
observations = [2.0, 2.0]
noise_sd = 0.01

[report]
figures = false
tensorboard = false
"""
COPIES_ITS_DECK = 'command = ["sh", "run.sh"]\ntemplates = { "in/deck" = "deck.j2" }\n'


def project(script, model=COPIES_ITS_DECK, deck="{{ a }}\n{{ a }}\n"):
    write("work/run.sh", script)
    write("work/deck.j2", deck)
    return write("work/recipe.toml", RECIPE.format(model=model))


def assert_finds_a(recipe):
    assert torchrace.calibrate(recipe).parameters["a"] == pytest.approx(2, abs=1e-3)


@given(st.binary().map(lambda text: text.replace(b"{", b"(")), st.floats(allow_nan=False))
def test_every_other_byte_stays_and_numbers_keep_their_digits(around, value):
    deck = b" " + around + b"\r\n{{ a }}\r" + around
    assert Template.of(deck, 0).filled({"a": value}) == deck.replace(
        b"{{ a }}", repr(value).encode()
    )


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_the_encoding_stays(encoding):
    deck = 'µ = {{ "%.2f" | format(a) }}\r\n'.encode(encoding)
    assert Template.of(deck, 0).filled({"a": 0.5}) == "µ = 0.50\r\n".encode(encoding)


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("{% if a > 9 %}{{ aa }}{% endif %}", "no parameter 'aa'; did you mean 'a'"),
        ("\n{{ a ", "line 2"),
        ("{{ a.__class__.__mro__ }}", "unsafe"),
        ("{{ 'x' * 10**10 }}", "too long"),
    ],
)
def test_a_bad_template_is_refused_before_any_run(deck, message):
    with pytest.raises(InputError, match=f"model.templates.*{message}"):
        torchrace.load_problem(project("", deck=deck))


def test_folders_travel_and_the_program_may_lie_above():
    write("bin/solver", "#!/bin/sh\ncat mesh/deep/head in/deck | sed 's/$/,x/' > out/t.csv").chmod(
        0o755
    )
    write("work/mesh/deep/head", "flow\n")
    model = COPIES_ITS_DECK.replace('"sh", "run.sh"', '"../bin/solver"')
    model += 'files = ["mesh"]\noutput_file = { file = "out/t.csv", name = "flow" }'
    assert_finds_a(project("", model))


def test_a_function_reads_the_outputs():
    write(
        "work/read.py",
        "def both(f):\n    return [float(x) for x in (f / 'odd').read_text().split('|')]",
    )
    model = COPIES_ITS_DECK + 'read_outputs = "read.py:both"'
    assert_finds_a(project("cp in/deck odd", model, "{{ a }}|{{ a }}"))


def test_nothing_is_written_outside_the_members_folder():
    with pytest.raises(InputError, match="relative path"):
        torchrace.load_problem(project("", COPIES_ITS_DECK.replace("in/deck", "../deck")))


def test_an_old_output_is_no_result():
    write("work/out/old.txt", "2\n2\n")
    with pytest.raises(RunError, match="old.txt"):
        assert_finds_a(
            project("", COPIES_ITS_DECK + 'files = ["out"]\noutput_file = "out/old.txt"')
        )


def test_a_failed_member_is_repeated():
    script = 'if [ -e "$PWD.seen" ]; then cp in/deck output.txt; else touch "$PWD.seen"; exit 1; fi'
    assert_finds_a(project(script, COPIES_ITS_DECK + "retries = 1"))


def test_resuming_runs_the_mended_program():
    with pytest.raises(RunError, match="status 3"):
        torchrace.calibrate(project("exit 3"), out="run")
    write("work/run.sh", "cp in/deck output.txt")
    assert torchrace.resume("run").parameters["a"] == pytest.approx(2, abs=1e-3)


def test_check_shows_the_deck_and_the_outputs_of_one_run(cli):
    recipe = project("tail -2 in/deck > output.txt", deck="title {{ a }}\n{{ a + 1 }}\n7\n")
    shown = " ".join(cli("check", recipe, "--run").split())
    assert "title 2.5" in shown
    assert "1 2 3.5 2 2 7" in shown


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_ngspice_recovers_the_diode():
    result = torchrace.calibrate("custom/diode", report=QUIET)
    found = {row["name"]: row for row in rows(result.folder / "posterior.csv")}
    for name, truth in {"saturation": 2.5e-9, "emission": 1.75, "resistance": 0.6}.items():
        assert float(found[name]["low"]) < truth < float(found[name]["high"]) < 1.1 * truth
    assert not result.flags


def test_a_member_that_exits_has_failed():
    with pytest.raises(RunError, match="SystemExit"):
        fit(lambda u: sys.exit(0))


def test_a_model_may_change_directory():
    def wandering(u):
        os.makedirs("deeper", exist_ok=True)
        os.chdir("deeper")
        return line(u)

    here = Path.cwd()
    assert_finds_the_line(fit(wandering, out="run"))
    assert (here / "run" / "parameters.csv").exists()


@pytest.mark.slow
def test_a_function_is_stopped_at_its_time_limit():
    with pytest.raises(RunError, match="time limit"):
        fit({"kind": "function", "function": lambda u: time.sleep(600), "timeout": 0.1})
