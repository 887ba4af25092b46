"""From pilot data to estimates."""
