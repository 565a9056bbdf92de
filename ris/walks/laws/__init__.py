"""The laws of increments and claims: their exponential twists and their tails. They know nothing of the models."""
