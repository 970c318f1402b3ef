"""The contestants. They see whitened tensors only: no models, files, recipes or truth."""
