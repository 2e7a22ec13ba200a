"""The Kalman core: the DLM, its filter, smoother and state sampler, on arrays."""
