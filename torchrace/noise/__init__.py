"""The errors of the observations. Other packages see them as a map to whitened misfits."""
