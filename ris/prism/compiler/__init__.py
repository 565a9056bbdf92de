"""From syntax to the tables that the interpreter runs."""
