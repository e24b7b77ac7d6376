"""INGARCH under every link, with its multistart search and its bootstrap."""
