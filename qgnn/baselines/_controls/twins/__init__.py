"""The classical layers that take the places of quantum ones, and how those places are found."""
