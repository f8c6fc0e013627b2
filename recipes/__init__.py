"""How the models and probes that ship were made. Nothing in the library imports these."""
