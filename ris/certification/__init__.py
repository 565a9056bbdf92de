"""From a scheme to a certificate: `evidence` is gathered, `rules` judge it, and `record` holds the result."""
