"""Are the instruments valid, and are they needed?"""
