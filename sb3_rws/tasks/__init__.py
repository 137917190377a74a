"""The built-in envs, their experts, and data collection."""
