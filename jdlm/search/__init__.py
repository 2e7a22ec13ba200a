"""Stochastic model specification search (Frühwirth-Schnatter and Wagner, 2010)."""
