"""Local rounds: many levels inside each partition, and then joining what they leave.

It may import `order`, and the settings, splitting and kept levels of `factorization`.
"""
