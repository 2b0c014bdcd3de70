"""What a game, its limits and its answer are."""
