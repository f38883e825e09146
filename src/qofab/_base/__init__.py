"""Values and encodings that know nothing of a cluster: limits, settings, ids and the codec."""
