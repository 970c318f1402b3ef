"""TensorBoard, live: one run for each method and size, against forward runs.

A run shows its first block of trials. Each process writes it anew from the heat's history, so a
resume doubles no point.
"""

import time
from functools import cached_property
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchrace import storage
from torchrace.calibration.saved import SavedCalibration
from torchrace.engine.driver import Listener
from torchrace.engine.folder import RunFolder, slug
from torchrace.engine.heat import Heat, HeatId
from torchrace.report import map_figures, network_figures, style
from torchrace.report.opening import Run
from torchrace.report.text import SHOWN_ROWS

IMAGE_SECONDS = 5.0
"""Pictures of unfinished heats come this many seconds apart."""
_BAND = ["rmse/median", "rmse/p05", "rmse/p95"]
_MEDIANS = {
    "spread": "ensemble/spread",
    "parameter_error": "error/parameters",
    "forcing_error": "error/forcing",
}


class Board(Listener):
    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self.colours = style.colours({m["label"]: m["name"] for m in folder.manifest["methods"]})
        self.name = f"events.out.tfevents.{time.time_ns()}.torchrace"
        self.steps: dict[HeatId, list[int]] = {}
        self.last_image = 0.0

    def heat_changed(self, heat: Heat) -> None:
        if heat.id.first_trial or not heat.history:
            return
        name = self.folder.manifest.get("tensorboard_run")
        place = _runs(self.folder) / (name or f"{slug(heat.id.label)}-{heat.id.members}")
        with storage.writing(place):
            events = [] if heat.id in self.steps else _begin(place)
            steps = self.steps.setdefault(heat.id, [])
            for runs, values in _points(heat, len(steps)):
                steps.append(max(runs, steps[-1] + 1 if steps else 0))
                events.append(Event(step=steps[-1], summary=values))
            due = heat.finished or time.monotonic() > self.last_image + IMAGE_SECONDS
            if events and due and heat.record.profile is not None:
                events.append(Event(step=steps[-1], summary=self._forcing(heat)))
            with (place / self.name).open("ab") as file:
                for event in events:
                    event.wall_time = time.time()
                    RecordWriter(file).write(event.SerializeToString())

    @cached_property
    def _figure(self) -> Figure:
        """Drawn on again and again, which is several times as fast as making a new one."""
        figure = Figure((4.8, 2.7), dpi=90)
        axes = figure.add_axes((0.12, 0.17, 0.85, 0.71), xlabel="site", ylabel="forcing")
        axes.plot([], [], label="median estimate")
        if (truth := self.folder.arrays("diagnostics.npz").get("true_profile")) is not None:
            axes.plot(truth, "k--", linewidth=1, label="truth")
        return figure

    def _forcing(self, heat: Heat) -> Summary:
        self.last_image = time.monotonic()
        (axes,), profile = self._figure.axes, heat.record.profile.nanmedian(0).values.numpy()
        axes.lines[0].set(
            data=(np.arange(len(profile)), profile), color=self.colours[heat.id.label]
        )
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        axes.relim()
        axes.autoscale_view()
        return _image("forcing", self._figure)


def _runs(folder: RunFolder) -> Path:
    return folder.path / "tensorboard"


def _image(tag: str, figure: Figure) -> Summary:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return summary.image(tag, np.asarray(canvas.buffer_rgba())[..., :3], dataformats="HWC")


def show_networks(run: Run) -> None:
    """The report's figure of the learned functions, at the run's last step."""
    with matplotlib.rc_context(style.SETTINGS):
        if (figure := network_figures.networks(run)) is None:
            return
        image = _image("networks", figure)
    place = _runs(run.folder) / run.manifest.get("tensorboard_run", "networks")
    step = max(int(heat.record.runs.max()) for heat in run.heats)
    _add(place, [Event(step=step, summary=image)])


def show_maps(run: SavedCalibration) -> None:
    """The report's figure of the maps, and the members' RMSE against the runs."""
    if not run.heats or (found := run.fit.ensemble) is None or run.fit.draws is None:
        return
    events = []
    for number, rmse in enumerate(found.rmses.tolist(), 1):
        value = Summary.Value(tag="convergence", simple_value=rmse)
        events.append(Event(step=number * len(run.fit.draws), summary=Summary(value=[value])))
    with matplotlib.rc_context(style.SETTINGS):
        if figure := map_figures.maps(run):
            events.append(Event(step=run.total_runs, summary=_image("maps", figure)))
    place = _runs(run.folder) / "posterior"
    with storage.writing(place):
        _add(place, _begin(place) + events)


def show_narrowing(run: SavedCalibration) -> None:
    """How many times as narrow as the prior an emulator's posterior is, by round."""
    if not run.heats or (emulation := run.fit.emulated) is None:
        return
    labels, events = run.layout.labels(), []
    for number, row in enumerate(emulation.narrowings.tolist()):
        shown = run.setup.prior.listed[:SHOWN_ROWS]
        values = [Summary.Value(tag=f"narrowing/{labels[i]}", simple_value=row[i]) for i in shown]
        events.append(Event(step=number, summary=Summary(value=values)))
    place = _runs(run.folder) / "posterior"
    with storage.writing(place):
        _add(place, _begin(place) + events)


def _add(place: Path, events: list[Event]) -> None:
    with storage.writing(place):
        place.mkdir(parents=True, exist_ok=True)
        with (place / f"events.out.tfevents.{time.time_ns()}.torchrace").open("ab") as file:
            for event in events:
                event.wall_time = time.time()
                RecordWriter(file).write(event.SerializeToString())


def _begin(place: Path) -> list[Event]:
    place.mkdir(parents=True, exist_ok=True)
    for old in place.glob("events.out.tfevents.*"):
        old.unlink()
    band = summary.custom_scalars({"RMSE": {"median, 5th to 95th percentile": ["Margin", _BAND]}})
    # START makes a TensorBoard that is already open forget the old points.
    start = Event(step=0, session_log=SessionLog(status=SessionLog.START))
    return [Event(file_version="brain.Event:2"), start, Event(summary=band)]


def _points(heat: Heat, first: int) -> list[tuple[int, Summary]]:
    """The forward runs and the scalars of each iteration from `first` on."""
    curves = {name: curve[first:] for name, curve in heat.curves().items()}
    scalars = dict(zip(_BAND, style.quantiles(curves["rmse"], (0.5, 0.05, 0.95), 1), strict=True))
    # TensorBoard sorts its panels by name, and folds away all but the first two.
    scalars["convergence/rmse"] = scalars["rmse/median"]
    scalars["convergence/rmse_log10"] = np.log10(np.maximum(scalars["rmse/median"], 1e-300))
    scalars |= {tag: style.quantiles(curves[name], (0.5,), 1)[0] for name, tag in _MEDIANS.items()}
    norms = style.quantiles(curves["jacobian_norm"], (0.5,), 1)[0]
    scalars["jacobian/log10_norm"] = np.log10(np.maximum(norms, 1e-300))
    scalars["trials/finished"] = curves["finished"].mean(1)
    points = []
    for index, runs in enumerate(curves["runs"].max(1)):
        finite = {tag: curve[index] for tag, curve in scalars.items() if abs(curve[index]) < 1e38}
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in finite.items()]
        points.append((int(runs), Summary(value=values)))
    return points
