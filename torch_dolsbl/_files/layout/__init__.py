"""What the columns and axes of a table mean."""
