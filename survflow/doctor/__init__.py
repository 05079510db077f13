"""Checks of the device kernels on the machine at hand. Internal."""
