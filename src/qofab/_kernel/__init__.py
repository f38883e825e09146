"""What every part of a node stands on: frames, signatures, records, and the shell."""
