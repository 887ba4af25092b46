"""The exchange, which moves the runs of an exact design for as long as the criterion improves."""
