"""The search for proofs: solvers propose, `proof` checks, and the best that passed is kept.

Nothing here can make a bound false. A poor choice gives a wide one, or none.
"""
