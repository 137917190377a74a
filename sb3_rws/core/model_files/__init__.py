"""A model on disk: an SB3 zip that holds JSON, arrays and tensors. Opening one runs nothing that it names."""
