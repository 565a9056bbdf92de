"""The compiled code that runs every model from its tables."""
