"""A probe's verdict on a response: afterwards, live, or steering the decoding."""
