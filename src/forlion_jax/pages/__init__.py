"""The report on a design, as a page and for the terminal."""
