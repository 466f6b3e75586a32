"""Sums, products, definiteness and inverses that carry their own rounding error."""
