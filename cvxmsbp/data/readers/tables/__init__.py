"""From a grid of cells to a table, and from a table to numbers by date and asset."""
