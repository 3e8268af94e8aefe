"""Functional Mock-up Units, of FMI 2 and 3.

In the user's process, `archive` and `description` read the file, `building` makes the Model, and `process` starts a
second process. Only that one, the `host`, loads the FMU's code. There `exchange` or `cosimulation` steps an `instance`.
"""
