"""What the readers of files share: unpacking, decoding, reporting and assembling a problem."""
