"""Samplers that draw a chain's paths from a given law, and weight them."""
