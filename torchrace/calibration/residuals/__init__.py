"""What the residuals of a fit show of its errors, and whether that is what was stated."""
