"""The reading and writing of files: tables as people keep them, and saved designs."""
