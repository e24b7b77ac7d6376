"""Count distributions: the families, and the distributions built from them."""
