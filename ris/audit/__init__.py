"""The search of a sampler's random numbers for moments that no sample meets, its bounds, and the repair."""
