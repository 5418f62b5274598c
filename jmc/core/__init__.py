"""The bookkeeping that every method shares. Nothing here is public except as `jmc` exports it."""
