"""The public calls and their results: arguments are checked here, and solved below."""
