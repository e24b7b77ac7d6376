"""Policy evaluation in panels: event studies and synthetic controls."""
