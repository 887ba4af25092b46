"""What a design's runs will show, and what their responses did show."""
