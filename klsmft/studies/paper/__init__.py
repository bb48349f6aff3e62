"""The paper of Chowdhury and Wang (2001) calculated afresh: figures, equations and a report.

`sweeps` says what is calculated and `figures` what is shown of it. `calculation` runs the sweeps,
the ``claims_`` modules judge the paper by them, and `report` writes it all down.
"""
