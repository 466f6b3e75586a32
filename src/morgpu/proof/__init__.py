"""All that makes a number a bound. It takes the solvers' results and trusts none; docs/proof.md has the lemmas."""
