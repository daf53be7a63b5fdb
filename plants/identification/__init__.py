"""From a logged test to a model. Start reading at identify.py."""
