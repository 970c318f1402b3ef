"""The fit of one model: when it stops, and its result."""
