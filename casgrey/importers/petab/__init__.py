"""Read an estimation problem in the PEtab format, version 1 (Schmiester et al., 2021): SBML and four tables."""
