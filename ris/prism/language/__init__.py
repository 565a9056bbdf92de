"""From the text of a model or a property to its syntax."""
