"""Reports and tables, as users save them."""
