"""Maps of unknowns: their correlations, on a grid or on listed cells."""
