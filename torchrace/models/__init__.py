"""Forward models: physical parameters in, statistics out, a batch at a time."""
