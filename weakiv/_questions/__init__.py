"""A file for each thing that users ask of a fit: its checks, its notes and its result."""
