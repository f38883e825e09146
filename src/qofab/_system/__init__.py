"""What touches the machine, apart from stores and transports: files, new keys and the log."""
