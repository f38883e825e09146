"""What a client can check offline: headers, receipts, proven blocks and closing certificates."""
