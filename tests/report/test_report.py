import re
from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL_RACE, board_scalars, python, race, rows, write

netCDF4 = pytest.importorskip("netCDF4")
HOSTILE = ["<script>alert(1)</script>", "=1+1", r"$\nosuch{x$", "../../up", "[red]_x"]


@pytest.mark.slow
def test_labels_stay_text_in_the_page_the_tables_the_figures_and_the_paths(cli, tmp_path):
    methods = [{"name": "etki", "label": label, "ensemble_sizes": [12, 16]} for label in HOSTILE]
    report = {"figures": True, "tensorboard": True}
    folder = race(methods=methods, out="a/b/c", report=report).folder
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    pictures = {path.stem for path in folder.glob("figures/*.png")}
    assert pictures == {path.stem for path in folder.glob("figures/*.pdf")}
    assert pictures >= {"costs", "sizes", "convergence", "forcing", "statistics", "slices"}
    for name in ("trials", "summary", "estimates"):
        labels = {row["method"] for row in rows(folder / f"{name}.csv")}
        assert labels == {"'=1+1" if label == "=1+1" else label for label in HOSTILE}
    written = {path for path in Path("a").rglob("*") if path.is_file()}
    assert all(path.is_relative_to(folder) for path in written)
    assert len(list(folder.glob("tensorboard/*/events*"))) == 2 * len(HOSTILE)


def test_tensorboard_has_a_run_for_each_method_and_size_against_forward_runs():
    folder = race(report={"tensorboard": True}).folder
    runs = sorted(path.name for path in (folder / "tensorboard").iterdir())
    assert runs == ["etki-12", "etki-4", "etki-40", "uki-17"]
    scalars, images = board_scalars(folder / "tensorboard" / "etki-4")
    assert {"rmse/p05", "trials/finished", "ensemble/spread", "error/parameters"} < set(scalars)
    assert [step for step, _ in scalars["rmse/median"]] == list(range(4, 49, 4))
    assert images == ["forcing"]
    assert scalars[min([*scalars, *images])] == scalars["rmse/median"]  # the panel that opens


@pytest.mark.slow
def test_report_rebuilds_the_tables_and_compares_races(cli):
    first, second = race(methods=["uki"]).folder, race(methods=["uki", "iekf"], seed=1).folder
    before = (first / "trials.csv").read_bytes()
    (first / "trials.csv").unlink()
    printed = cli("report", first, second, "--out", "both")
    assert (first / "trials.csv").read_bytes() == before
    assert "Who wins where" in printed
    assert [bool(row["iekf"]) for row in rows("both/comparison.csv")] == [False, False, True, True]
    assert "not a run folder" in cli("report", "both", status=2)


@pytest.mark.slow
def test_output_in_ascii_is_no_obstacle():
    write("small.toml", SMALL_RACE)
    code = "from torchrace.cli import main; main()"
    assert "Report:" in python(code, "run", "small.toml", PYTHONIOENCODING="ascii")


def test_the_export_has_the_leaderboards_layout(cli):
    folder = race().folder
    cli("export", folder, "--netcdf", "race.nc")
    with netCDF4.Dataset("race.nc") as file:
        order = ("algorithm_type", "rmse_target", "ensemble_size", "random_seed")
        assert file["metric"].dimensions == order
        assert [file[name].dtype for name in ("metric", *order)] == ["f8", str, "f8", "f8", "i8"]
        axes, metric = [file[name][:].tolist() for name in order], np.asarray(file["metric"][:])
    for row in rows(folder / "trials.csv"):
        place = row["method"], float(row["target"]), int(row["ensemble_size"]), int(row["trial"])
        found = metric[tuple(axis.index(value) for axis, value in zip(axes, place, strict=True))]
        expected = int(row["cost"]) if row["status"] == "reached" else np.nan
        assert found == pytest.approx(expected, nan_ok=True)


@pytest.mark.slow
def test_bench_reports_speed_and_agreement(cli):
    printed = cli("bench", "--backend", "numba", "--device", "cpu", "--seconds", "0.01")
    lines = re.findall(r"numba +float\d\d +[\d,]+ +(\S+)", printed)
    assert len(lines) == 8
    assert max(map(float, lines)) < 1e-4
