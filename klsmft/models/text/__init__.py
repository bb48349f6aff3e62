"""Rules as they are written: reading them, their shorthand, and giving them back."""
