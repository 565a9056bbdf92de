"""Models in the PRISM language: read, compiled to tables, and then listed, bracketed or simulated."""
