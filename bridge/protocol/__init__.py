"""What both ends of the wire share: the messages, their encoding, and the keys."""
