"""Equations as people read them: blocks of lines, in LaTeX or plain text."""
