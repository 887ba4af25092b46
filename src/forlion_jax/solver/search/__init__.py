"""The search for the peaks of the sensitivity."""
