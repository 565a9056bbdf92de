"""A sampler as a function of standard normals z, and the search of that space for the draws that matter."""
