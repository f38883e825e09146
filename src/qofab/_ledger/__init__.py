"""What follows from the decisions: the ledger and its deliveries."""
