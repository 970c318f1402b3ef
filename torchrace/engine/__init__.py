"""The one loop, heats, the run folder and the executors. It knows neither job that it serves."""
