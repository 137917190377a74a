"""One module per file format, each with ``read`` and, where it can be written, ``write``."""
