"""Markov chain Monte Carlo on arrays: one chain driver, and the steps that it runs."""
