"""Recipes: the TOML schema, loading, and the way from a recipe to objects."""
