"""Count the launches and the waits of the main race, on the tests' stand-in for a GPU."""

import sys
from pathlib import Path

from measure import QUIET, timed

import torchrace

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from stand_in import StandIn, stand_in

    with stand_in():
        timed(torchrace.race, "nn_informative", device="cuda", report=QUIET)
    print(
        f"{StandIn.launches} launches, {StandIn.transfers} reads, {StandIn.uploads} uploads, "
        f"{StandIn.loops} matrices factored one at a time"
    )
