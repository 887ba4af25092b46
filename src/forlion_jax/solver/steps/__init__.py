"""The steps of a round that change a design's points."""
