"""Turns users' files into rows and images, whatever tool saved them."""
