"""Systems of components that fail and are repaired."""
