"""Models written as text. The text is parsed and interpreted, and never run as code.

text ─► tokens ─► statements ─► declarations ─► expansion ─► graph ─► changes ─► rules ─► Model
"""
