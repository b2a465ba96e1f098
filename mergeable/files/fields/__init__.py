"""What a field of a file stands for: null, text, a number or a time."""
