"""One-pass analyses in closed form (West and Harrison, 1997)."""
