"""Exceptions, option validation, the parallel map, summary tables and type aliases."""
