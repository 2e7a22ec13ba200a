"""Models without data: components, families, priors, and the DLM and posterior they define."""
