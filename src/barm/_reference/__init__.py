"""The methods that the paper compares BARM with, and pursuit, at their published settings.

Each takes a problem, a rank and a noise variance, and yields its estimates until its own rule
stops it. They work on dense matrices.
"""
