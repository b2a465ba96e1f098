"""What counts as one value, and its hash. Nothing here knows of containers or sketches."""
