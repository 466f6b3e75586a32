"""array-api-compat imports this, and morgpu uses nothing of it."""

__all__ = []
