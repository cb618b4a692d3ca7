"""From an arrival log to a sleep policy: reading, fitting, replaying, sweeping and searching."""
