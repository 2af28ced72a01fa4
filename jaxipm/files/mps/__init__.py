"""MPS format."""
