"""Point estimates, integration rules and importance sampling on the one log posterior."""
