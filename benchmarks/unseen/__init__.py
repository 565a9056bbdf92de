"""Events that a model wrote with no sight of the engine, each with its exact probability."""
