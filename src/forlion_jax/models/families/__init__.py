"""The families of models that users write, with a file for each."""
