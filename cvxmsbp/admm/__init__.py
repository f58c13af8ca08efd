"""How a problem with CPT atoms is solved."""
