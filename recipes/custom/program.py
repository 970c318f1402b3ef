"""An outside program: it reads parameters.json and writes output.txt, in its own folder.

It stands in for a simulator that is not always well: a share of its runs crash, hang or print NaN.
"""

import json
import math
import random
import sys
import time
from pathlib import Path

seed, failing_share = int(sys.argv[1]), float(sys.argv[2])
parameters = json.loads(Path("parameters.json").read_text())
capacity, rate = parameters["capacity"], parameters["rate"]
population = [capacity / (1 + (capacity - 1) * math.exp(-rate * day)) for day in range(1, 16)]

luck = random.Random(seed)
if luck.random() < failing_share:
    fault = luck.choice(["crash", "hang", "nan"])
    print(f"this run will end in: {fault}", flush=True)
    if fault == "crash":
        sys.exit(1)
    if fault == "hang":
        time.sleep(600)
    population = [math.nan] * len(population)
Path("output.txt").write_text("\n".join(map(str, population)))
