"""How high may the gain be, and how fast the filter?"""
