"""Find the term that a model lacks: `suggest` proposes changes, and `improve` makes them one after another."""
