"""What the public calls return, and how it is saved and opened again."""
