"""All that makes a number a bound. docs/proof.md has the lemmas that the docstrings cite."""
