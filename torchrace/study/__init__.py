"""From a recipe to a finished run folder: start or reopen it, run it, and report."""
