"""Go on with a campaign that a release began."""

import shutil

import numpy as np
from helpers import decay

import torchrace


def finish_campaign(folder, number, lose_state):
    """The batch of this `number` has to be due, with the runs that the release asked for."""
    file = folder / f"batches/{number:04d}/parameters.csv"
    due = np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2)
    batch = torchrace.Campaign(folder).ask()
    assert batch.number == number
    np.testing.assert_allclose(batch.values, due, rtol=1e-9)
    while batch:
        torchrace.Campaign(folder).tell(batch, decay(batch.parameters).T)
        if lose_state and batch.number == number:
            shutil.rmtree(folder / "heats")
        batch = torchrace.Campaign(folder).ask()
