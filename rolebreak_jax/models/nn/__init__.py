"""The decoder and its parts: attention, the statistics that it returns, and positions."""
