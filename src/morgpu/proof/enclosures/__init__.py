"""From the map of an error to the interval of each sample."""
