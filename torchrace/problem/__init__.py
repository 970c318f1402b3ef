"""Priors, noise, observations, their synthetic set-up, and the `Problem` they make."""
