"""PooledLevel."""
