"""Array algorithms with no economics in them."""
