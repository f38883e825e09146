"""The simulator: real replicas on a simulated network. `simulator` is what a test calls."""
