"""Goal relabelling, the replay buffer and the weightings. Nothing here knows of an algorithm or a simulator."""
