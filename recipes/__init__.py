"""How the probes that come with the package were made."""
