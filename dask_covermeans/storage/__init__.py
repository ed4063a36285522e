"""What all stores share: shards, attributes, atomic publishing, URLs and scratch space."""
