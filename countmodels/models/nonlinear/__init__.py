"""NonlinearINGARCH and NonlinearINARCH."""
