"""Error bars: the runs that measure and check them, and what they come to."""
