"""What the investor prefers: value and weighting functions, the prox and the atom."""
