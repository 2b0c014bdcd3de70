"""Checks of input, and other helpers that know nothing of games."""
