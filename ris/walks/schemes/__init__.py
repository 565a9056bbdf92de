"""The samplers of the models. Each scheme is a function from a model to a sampler."""
