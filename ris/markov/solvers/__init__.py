"""Exact values of chains, and proofs of their orders in ε."""
