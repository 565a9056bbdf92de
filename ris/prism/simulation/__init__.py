"""Paths of a model whose states are not listed, and their splitting."""
