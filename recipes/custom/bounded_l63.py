import torchrace

rho = {"mean": 32, "sd": 5, "lower": 25, "upper": 60}
beta = {"mean": 2, "sd": 0.7, "lower": 0.5, "upper": 4}
result = torchrace.calibrate(
    model={"kind": "lorenz63", "dt": 0.01, "spinup": 30, "window": 100},
    prior={"parameters": {"rho": rho, "beta": beta}},
    data={
        "observations": {"file": "l63.csv", "name": "value"},
        "noise_sd": {"file": "l63.csv", "name": "sd"},
    },
)
print(result.stopped, result.parameters)
