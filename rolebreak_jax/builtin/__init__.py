"""The photograph model that ships with the package: its trained parts, its probes, its trainer."""
