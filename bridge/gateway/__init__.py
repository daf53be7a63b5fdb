"""An optimizer on a real plant's tags. Start reading at running.py."""
