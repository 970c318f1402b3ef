"""A lake's monthly temperature and algae. Running this file makes the example's tables again."""

from pathlib import Path

import numpy as np
import pandas as pd

RANGES = {
    "depth": (2, 12),
    "albedo": (0.03, 0.25),
    "growth": (0.2, 0.6),
    "grazing": (0.05, 0.25),
    "best_temperature": (12, 24),
    "inflow": (0.001, 0.02),
}
TRUTH = dict(zip(RANGES, (5.0, 0.1, 0.42, 0.12, 17.0, 0.008), strict=True))


def lake(p: dict[str, float]) -> dict[str, np.ndarray]:
    """The monthly means of the third year."""
    temperature, algae, days = 8.0, 1.0, []
    for day in range(3 * 360):
        season = -np.cos(2 * np.pi * day / 360)
        heating = (1 - p["albedo"]) * (160 + 110 * season) - 20 * (temperature - 3 - 4 * season)
        temperature += 0.02 * heating / p["depth"]
        comfort = np.exp(-(((temperature - p["best_temperature"]) / 9) ** 2))
        algae += algae * (p["growth"] * comfort / (1 + algae / 4) - p["grazing"]) + 10 * p["inflow"]
        days.append((temperature, algae))
    months = np.reshape(days[-360:], (12, 30, 2)).mean(1)
    return {"temperature": months[:, 0], "algae": months[:, 1]}


def save(name: str, header: list[str], rows: np.ndarray) -> None:
    path = Path(__file__).with_name(f"lake_{name}.csv")
    np.savetxt(path, rows, "%.5g", ",", header=",".join(header), comments="")


if __name__ == "__main__":
    rng, months = np.random.default_rng(0), [f"month {number}" for number in range(1, 13)]
    design = rng.uniform(*np.array(list(RANGES.values())).T, (120, len(RANGES)))
    runs = [lake(dict(zip(RANGES, row, strict=True))) for row in design]
    save("parameters", list(RANGES), design)
    nature = lake(TRUTH)
    for group in nature:
        save(group, months, np.array([run[group] for run in runs]))
    noise = rng.normal(size=(2, 12))
    observed = nature["temperature"] + 0.2 * noise[0], nature["algae"] * np.exp(0.1 * noise[1])
    table = pd.DataFrame(np.column_stack(observed), pd.Index(months, name="month"), list(nature))
    table.to_csv(Path(__file__).with_name("lake_observed.csv"), float_format="%.5g")
