"""What the trainers of the two small models share: the loop, and dialogues packed into rows."""
