"""From format 4, which kept each ended restart apart and stored no result."""

import json
import math
import re

import numpy as np
import torch

from torchrace import trialwise
from torchrace.calibration.diagnosis.estimate import with_numerics_judged
from torchrace.calibration.evidence import Numerics
from torchrace.calibration.saved import SavedCalibration
from torchrace.engine.folder import RunFolder
from torchrace.methods.auto.cloud import CENTRES
from torchrace.methods.auto.phases import Phase
from torchrace.noise.covariance import Covariance
from torchrace.storage import Arrays


def tensors(arrays: Arrays, prefix: str) -> trialwise.Flat:
    return {name: torch.tensor(array) for name, array in trialwise.under(arrays, prefix).items()}


def put(arrays: Arrays, prefix: str, value: object) -> None:
    """In place of all that they had under this prefix."""
    for name in trialwise.under(arrays, prefix):
        del arrays[prefix + name]
    arrays |= {name: part.numpy() for name, part in trialwise.flatten(value, prefix).items()}


def migrate_problem(problem: Arrays) -> None:
    """Its prior had one covariance. Beside networks, the plain parameters' rows came first."""
    for name in {"heavy", "limits"} & trialwise.under(problem, "estimated_").keys():
        problem[f"estimated_likelihood.{name}"] = problem.pop(f"estimated_{name}")
    if "blocks" in problem:
        return
    saved = (problem.pop(f"prior_{name}", None) for name in ("sd", "root", "inverse_root"))
    whole = Covariance(*(None if part is None else torch.tensor(part) for part in saved))  # type: ignore[arg-type]
    names, plain = json.loads(str(problem.pop("networks", "[]"))), torch.ones(len(whole.sd)).bool()
    for index in range(len(names)):
        network = tensors(problem, f"network{index}.")
        rows = torch.eye(whole.rank).double()[network.pop("coordinates")]
        covariance = Covariance.of_root(whole.colour(rows)[:, network["entries"]])
        put(problem, f"network{index}.", {})
        put(problem, f"block{index + 1}.", network | {"covariance": covariance})
        plain[network["entries"]] = False
    covariance = Covariance(whole.sd[plain]) if names else whole
    put(problem, "block0.", {"entries": plain.nonzero()[:, 0], "covariance": covariance})
    problem["blocks"] = np.array(json.dumps(["", *names]))


def migrate_heat(arrays: Arrays, calibrating: bool, data: int) -> None:
    if "state.cloud.batch" in arrays:
        put(arrays, "state.", with_counters(tensors(arrays, "state.")))
    if calibrating:  # Before format 4, the restarts were ranked by their RMSE.
        arrays.setdefault(
            "record.loss", data * np.nan_to_num(arrays["record.rmse"], nan=math.inf) ** 2
        )
    ended = [
        int(name) for name in trialwise.under(arrays, "ensembles.") if re.fullmatch(r"\d+", name)
    ]
    if not ended:
        return
    trials, parked, ensembles = len(arrays["record.runs"]), trialwise.Flat(), trialwise.Flat()
    for row in ended:
        rows, values = torch.tensor([row]), torch.tensor(arrays[f"ensembles.{row}"])
        ensemble = {"values": values[None], "sizes": torch.tensor([len(values)])}
        ensembles = trialwise.placed(ensembles, rows, ensemble, trials)
        state = with_counters(tensors(arrays, f"parked.{row}."))
        parked = trialwise.placed(parked, rows, state, trials)
    put(arrays, "ensembles.", ensembles)
    put(arrays, "parked.", parked)


def with_counters(state: trialwise.Flat) -> trialwise.Flat:
    """The clouds of `auto` shared their counters, and had places only for the centres that ran."""
    if "cloud.batch" not in state or "phase" not in state:
        return state
    unused, clouded = CENTRES - int(state["cloud.centres"]), state["phase"] == Phase.CLOUD
    changed = {name: state[name].flip(1) for name in ("cloud.runs", "cloud.recency")}
    for name in ("cloud.iteration", "cloud.centres"):
        changed[name] = state[name].long().repeat(len(clouded))
    centres = state["cloud.centre"][:, None].expand(-1, unused, -1)
    changed["cloud.batch"] = torch.cat([centres, state["cloud.batch"]], 1)
    idle = {"batch": state["estimate"][:, None], "wanted": (clouded & False)[:, None]}
    for name, filler in idle.items():
        before, after = ([filler] * unused + [state[name]], [state[name]] + [filler] * unused)
        changed[name] = trialwise.where(clouded, torch.cat(before, 1), torch.cat(after, 1))
    return state | changed


def keep_numerics(folder: RunFolder) -> None:
    """They had a file to themselves, in which the oldest folders have only `dt` and `change`."""
    found = folder.read("half_step.npz")
    if found and (run := SavedCalibration(folder)).heats and not run.partial:
        names = "dt", "rounding", "change", "cure", "decay", "tick"
        sizes = [math.hypot(*np.ravel(found.get(name, 0))) for name in names]
        run.store(
            with_numerics_judged(run.fits, Numerics(*run.fits.rmse.new_tensor(sizes)[:, None]))
        )
