"""The contest's other solver. Its process loads nothing of ours beyond this folder.

May import: no other folder.
"""
