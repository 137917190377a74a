"""The torch modules that algorithms and weightings share."""
