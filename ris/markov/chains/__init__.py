"""What a chain is: its graph, checked inputs, and its law in numbers or in terms of ε."""
