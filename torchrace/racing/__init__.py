"""The batched loop, sweeps, scoring, the run folder, and executors."""
