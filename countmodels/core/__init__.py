"""The base classes of models and results, summaries, and the monitor."""
