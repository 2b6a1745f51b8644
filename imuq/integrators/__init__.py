"""Samples to attitude. Start at `rules.textbook_update`: q ← normalize(q + ½ Δt q ω′)."""
