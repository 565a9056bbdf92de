"""From a scheme to a certificate: `gathering` draws the evidence, `judge` weighs it, and `record` holds the result."""
