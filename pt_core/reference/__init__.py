"""Full solves of deformed shapes, and modes followed across them, to hold the theories against.

May import: first_order.
"""
