"""All that makes a number a bound. docs/proof/ has the lemmas that the docstrings cite.

This package only checks. It takes proposals, of which nothing is assumed, and returns bounds. It imports no solver.
Where a check needs another bound on the way, it takes a function that finds one; `proving` supplies those.
"""
