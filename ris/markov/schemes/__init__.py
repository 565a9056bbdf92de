"""The public functions that choose a sampling law for a model."""
