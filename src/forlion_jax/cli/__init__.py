"""The command line: config, calls, files."""
