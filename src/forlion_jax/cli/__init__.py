"""The `forlion` command, which reads a config, calls the library and writes the files."""
