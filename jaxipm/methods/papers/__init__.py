"""The four published LP methods, a file each, and the path following that they share."""
