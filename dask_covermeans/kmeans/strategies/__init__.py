"""Ways to label every point with its nearest centre. All give Lloyd's labels."""
