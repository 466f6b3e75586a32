"""Matrix equations and shifted solves. This package knows arrays, not systems."""
