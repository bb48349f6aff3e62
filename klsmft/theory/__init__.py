"""The closed equations as arrays, in several forms that all give the same answer."""
