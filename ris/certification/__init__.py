"""From samplers along a sweep to verdicts. This package never sees a model."""
