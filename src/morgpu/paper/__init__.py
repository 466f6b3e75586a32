"""The experiments of the paper, for `morgpu reproduce`."""
