"""Costs from what the players were seen to do."""
