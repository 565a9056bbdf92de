"""The samplers of functions of random inputs, and the searches that they rest on."""
