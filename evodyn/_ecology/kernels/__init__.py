"""The compiled code. Each kernel is a function of one lane, run in blocks."""
