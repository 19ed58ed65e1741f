"""Where a resident settles."""
