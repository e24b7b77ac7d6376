"""What a fitted process implies: its long run, its responses, and tests of its effects."""
