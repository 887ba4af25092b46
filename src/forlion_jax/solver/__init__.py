"""The ForLion loop: merge, lift-one, refinement and the search for new points."""
