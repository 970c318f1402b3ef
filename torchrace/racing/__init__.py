"""The race: targets, the charge for failing, sweeps and scores."""
