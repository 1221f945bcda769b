"""How does the fit depend on each row or cluster?"""
