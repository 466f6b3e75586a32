"""Responses in an orthonormal basis, the difference of two, and its gain."""
