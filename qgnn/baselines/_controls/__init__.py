"""Controls: edits of a model or its data, each of which takes away one thing that might help."""
