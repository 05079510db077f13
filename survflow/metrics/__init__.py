"""Scores, calibration and conformal bounds."""
