"""Learning tolls from the players' responses. The public names are in `mdpcg` itself."""
