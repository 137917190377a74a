"""The layer beneath the losses that makes them fast: it traces a whole gradient step, and compiles it."""
