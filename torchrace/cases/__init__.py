"""Many data sets for one model: each case is a trial with inputs and errors to itself."""
