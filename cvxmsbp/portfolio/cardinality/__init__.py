"""The choice of names under `max_holdings` and `min_position`, which are not convex."""
