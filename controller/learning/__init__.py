"""The mathematics of `learn`, which `layers/learner.py` puts into the chain."""
