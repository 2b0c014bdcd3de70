"""Tolls that keep the players within limits. The public names are in `mdpcg` itself."""
