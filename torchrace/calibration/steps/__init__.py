"""What follows the search: linearise, fit the errors, verify, and refine."""
