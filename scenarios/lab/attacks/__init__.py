"""What is the worst that bounded disturbances can do? Start reading at worst_attack.py."""
