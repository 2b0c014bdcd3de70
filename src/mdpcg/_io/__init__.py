"""Files: versioned archives that are written whole, and tables as people save them."""
