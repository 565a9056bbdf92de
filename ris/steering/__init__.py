"""User code as a function of standard normals z: the steered generator, and the runner."""
