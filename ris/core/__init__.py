"""Draws, their moments, and the machinery that turns a sampler into an estimate. Internal."""
