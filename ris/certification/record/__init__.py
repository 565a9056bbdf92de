"""The content of a certificate as plain data, and its JSON."""
