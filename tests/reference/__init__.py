"""Slow textbook versions on dense matrices. They share no code with the package."""
