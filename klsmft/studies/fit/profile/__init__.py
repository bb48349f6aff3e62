"""Fitting the rates of open chains to the density that is measured along them.

`fitting` has the public function. It checks the `data`, numbers the `unknowns`, runs the `search`,
and works out the `errors` for the `result`. The search takes the steps of `newton` and `step` on
the misfits of `problem` and `prior`, and leaves out the sites that are in `conflicts`.
"""
