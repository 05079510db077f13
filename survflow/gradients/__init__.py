"""Local gradients from nearest neighbours."""
