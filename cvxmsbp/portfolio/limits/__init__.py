"""The limits of a mandate: their kinds, their shadow prices, and conflicts among them."""
