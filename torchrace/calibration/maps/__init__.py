"""The fit of maps: what each observation feels, and members that follow it to the data."""
