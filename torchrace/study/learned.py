"""The functions that a run's networks have learned, as arrays, so that no report needs a module."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchrace import trialwise
from torchrace.calibration.saved import SavedCalibration
from torchrace.problem.fitted import Fitted
from torchrace.problem.networks.typical import Typical, evenly
from torchrace.recipe.build_networks import kept_inputs
from torchrace.report.opening import Run
from torchrace.storage import Arrays
from torchrace.study.study import Study

DRAWS, POINTS, OUTPUTS = 200, 400, 4
"""A figure shows so many draws, points and outputs."""
BAND = (0.025, 0.975)


@torch.no_grad()
def learned_functions(study: Study, run: Run) -> Arrays:
    """Under each network's number: `input` `[point]` if it has one, `outputs`, the `start`
    `[point, output]`, and for each method's number the estimate and its band, `[3, point, output]`.
    """
    prior, found = study.problem.prior, Arrays()
    centre = prior.to_physical(prior.mean)
    clouds = {label: record.physical[:DRAWS] for label, record in run.finalists.items()}
    posterior = run.posterior if isinstance(run, SavedCalibration) and run.heats else None
    for index, (name, network) in enumerate(prior.networks.items()):
        kept, count = trialwise.under(study.problem.kept, f"{index}."), len(network.sd)
        shown = torch.linspace(0, count - 1, min(count, OUTPUTS)).long()
        typical = Typical.of(study.fitted.networks(centre)[name], kept_inputs(study.problem, name))
        typical = typical.thinned(max(2, 4 * POINTS // typical.calls[0][0].numel()))
        calls = typical.calls
        outputs = partial(_outputs, study.fitted, name, typical, shown)
        (start,) = outputs(centre[None])
        rows = evenly(len(start), POINTS)
        curves = {"outputs": shown, "start": start[rows]}
        if kept["dimension"] == 1 and calls[0].numel() == len(start):
            curves["input"] = calls[0].flatten()[rows]
        for label, cloud in clouds.items():
            estimates = outputs(cloud)[:, rows]
            band = estimates.nanquantile(estimates.new_tensor(BAND), 0)
            # The band comes from the moments, since the quantiles of few draws are ragged.
            if posterior:
                draws = outputs(posterior.draws(DRAWS))[:, rows]
                band = draws.mean(0) + torch.special.ndtri(torch.tensor(BAND))[
                    :, None, None
                ] * draws.std(0)
            curves[str(list(run.methods).index(label))] = torch.cat(
                [estimates.nanmedian(0).values[None], band]
            )
        found |= {f"{index}.{key}": np.asarray(value) for key, value in curves.items()}
    return found


def _outputs(fitted: Fitted, name: str, typical: Typical, shown: Tensor, values: Tensor) -> Tensor:
    """`[draw, n_u]` -> `[draw, row, shown output]`."""
    weights, found = fitted.weights(name, values), []
    for draw in range(len(values)):
        for key, parameter in typical.network.named_parameters():
            parameter.copy_(weights[key][draw])
        found.append(typical.outputs(len(fitted.prior.networks[name].sd))[:, shown].double())
    return torch.stack(found)
