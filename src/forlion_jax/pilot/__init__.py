"""From a table of pilot results to estimates and their bootstrap."""
