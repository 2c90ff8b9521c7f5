"""Files that hold many graphs."""
