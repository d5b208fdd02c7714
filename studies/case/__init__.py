"""A checked case, and the tables that every command reads: materials, bodies and [solve].

May import: no other folder.
"""
