"""Stand-ins for a model, fitted to its finished runs and checked on runs that were left out."""
