"""Claim reserves."""
