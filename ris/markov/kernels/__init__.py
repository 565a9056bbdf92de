"""Compiled loops that draw paths. They work on arrays, and know no model."""
