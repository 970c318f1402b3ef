"""One update of 100 members with diagonal noise, beside iterative_ensemble_smoother's ESMDA."""

import numpy as np
from measure import in_new_process

MEMBERS = 100
SIZES = [(5_000, 100), (50_000, 100), (500_000, 100), (1_000, 100_000)]  # observations, unknowns


def seconds(name: str, data: int, unknowns: int) -> float:
    """From raw outputs to the next ensemble, so whitening is included."""
    import torch

    import torchrace
    from torchrace.methods.base import Task
    from torchrace.methods.etki import Etki
    from torchrace.methods.teki import Teki
    from torchrace.study.speed import shortest_time

    rng, observations = np.random.default_rng(0), np.zeros(data)
    if name == "esmda":
        from iterative_ensemble_smoother import ESMDA

        X, Y = rng.normal(size=(unknowns, MEMBERS)), rng.normal(size=(data, MEMBERS))

        def step() -> object:
            smoother = ESMDA(np.full(data, 4.0), observations, alpha=1, seed=0)
            smoother.prepare_assimilation(Y=Y)
            return smoother.assimilate_batch(X=X)

        return shortest_time(step, 1.0)

    problem = torchrace.load_problem(
        model={"kind": "external"},
        prior={"mean": np.zeros(unknowns), "sd": 1.0},
        data={"observations": observations, "noise_sd": 2.0},
    )
    method, generator = {"etki": Etki, "teki": Teki}[name](), torch.Generator()
    state = method.init(Task(1, MEMBERS, unknowns, data, problem.device), generator)
    outputs = torch.from_numpy(rng.normal(size=(1, MEMBERS, data)))
    return shortest_time(lambda: method.tell(state, problem.misfit(outputs), generator), 1.0)


if __name__ == "__main__":
    for data, unknowns in SIZES:
        found = {n: in_new_process(seconds, n, data, unknowns) for n in ("etki", "teki", "esmda")}
        figures = (
            f"{name} {time:.3g} s ({found['esmda'][0] / time:.1f}x, {memory:.2f} GB)"
            for name, (time, memory) in found.items()
        )
        print(f"{data:,} observations, {unknowns:,} unknowns:", ", ".join(figures), flush=True)
