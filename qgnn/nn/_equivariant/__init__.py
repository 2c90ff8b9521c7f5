"""Equivariant circuits with one qubit for each node, after Mernyei et al."""
