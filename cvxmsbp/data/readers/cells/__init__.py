"""From a file to a grid of text cells, and from a cell to a number or a date."""
