"""How strong are the instruments?"""
