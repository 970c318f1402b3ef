"""An outside program that loads a network's weights. It needs NumPy, and no torch.

A body falls against a drag that the network gives for its speed. The outputs are its speeds.
"""

import json
from pathlib import Path

import numpy as np

parameters = json.loads(Path("parameters.json").read_text())
weights = dict(np.load(parameters["drag"]))  # by the names of the network's state_dict


def drag(speed: np.ndarray) -> np.ndarray:
    hidden = np.tanh(speed[:, None] @ weights["0.weight"].T + weights["0.bias"])
    return (hidden @ weights["2.weight"].T + weights["2.bias"])[:, 0]


pulls, speed, speeds = np.array([0.5, 1.0, 2.0]), np.zeros(3), []
for step in range(1, 201):
    speed = speed + 0.01 * (pulls - drag(speed))
    speeds += [speed] * (step % 40 == 0)
np.savetxt("output.txt", np.ravel(speeds))
