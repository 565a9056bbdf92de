"""The scheme for a simulator with many variates: mixtures of product laws, learned by cross-entropy."""
