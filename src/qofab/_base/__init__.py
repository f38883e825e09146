"""Values and encodings that know nothing of a cluster: limits, settings, ids and the codec."""

VERSION = "0.2.0"
"""The release. The build reads it from here too."""
