"""Rates from the density that is measured along open chains."""
