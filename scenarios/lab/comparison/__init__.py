"""Which optimizer is the fastest at equal robustness?"""
