"""How much of a trajectory there is over all time, and the allowances that follow."""
