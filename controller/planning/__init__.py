"""What `layers/governor.py` plans with: predicted trajectories, and the moves that shape them."""
