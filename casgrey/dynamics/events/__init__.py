"""A hybrid model stepped through time.

| module | job |
|---|---|
| `passes` | when an event is due, and what one pass of its iteration does |
| `attempts`, `runs` | Radau's method with error control, which locates the events and stops at each |
| `troubles` | chattering, Zeno sequences and events that fail, in words |
| `sensitivities` | the derivatives of a run in the parameters |
| `trajectories` | runs for a search |
| `moments` | a filter's step through events |
"""
