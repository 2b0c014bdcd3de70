"""The compiled solvers behind checked arguments: for one scenario, or for many."""
