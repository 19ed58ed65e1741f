"""What a user writes; loading and checking it."""
