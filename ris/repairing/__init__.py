"""`ris.repair`: a sampler with the same mean, which also draws the regions that the audit finds."""
