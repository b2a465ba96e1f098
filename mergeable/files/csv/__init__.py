"""CSV and its kin, whitespace-separated edge lists, and plain lines."""
