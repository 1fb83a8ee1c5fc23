"""Site moves, for a field whose likelihood has a term for each site."""
