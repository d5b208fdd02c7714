"""The Bloch condition: what opposite walls of a periodic mesh share, and the phases between them.

May import: no other folder.
"""
