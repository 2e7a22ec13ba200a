"""Observation laws, and how each becomes conditionally Gaussian."""
