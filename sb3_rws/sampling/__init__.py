"""From a dataset to batches with relabelled goals."""
