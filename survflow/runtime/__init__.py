"""Devices, fixed-size blocks, the compile cache and files. Internal."""
